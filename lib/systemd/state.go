package systemd

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/godbus/dbus/v5"

	"sdme/lib/tree"
)

// stateSerial is the number of the message in stateQuery that asks for the state.
const stateSerial = 2

// stateQuery is all that a client has to send: the login as root, the greeting and the question.
var stateQuery = sync.OnceValue(func() []byte {
	query := bytes.NewBufferString("\x00AUTH EXTERNAL 30\r\nBEGIN\r\n")
	add := func(serial uint32, to string, path dbus.ObjectPath, iface, member string, args ...any) {
		m := dbus.Message{Type: dbus.TypeMethodCall, Body: args, Headers: map[dbus.HeaderField]dbus.Variant{
			dbus.FieldDestination: dbus.MakeVariant(to), dbus.FieldPath: dbus.MakeVariant(path),
			dbus.FieldInterface: dbus.MakeVariant(iface), dbus.FieldMember: dbus.MakeVariant(member),
		}}
		if len(args) > 0 {
			m.Headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(args...))
		}
		const serialOffset = 8 // the library sets that field only on its own connections
		start := query.Len()
		_ = m.EncodeTo(query, binary.LittleEndian) // these messages are valid
		binary.LittleEndian.PutUint32(query.Bytes()[start+serialOffset:], serial)
	}
	add(1, "org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus", "Hello")
	add(stateSerial, service, managerPath, properties, "Get", manager, "SystemState")
	return query.Bytes()
})

// AskState is Dial and SystemState in one round trip, for a list of many machines.
func AskState(ctx context.Context, root *tree.Root, uid int) (string, error) {
	socket, err := connect(root, uid)
	if err != nil {
		return "", err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	state := ""
	if _, err = socket.Write(stateQuery()); err == nil {
		state, err = readState(socket)
	}
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return state, err
}

func readState(socket io.Reader) (string, error) {
	replies := bufio.NewReader(io.LimitReader(socket, 64<<10))
	if login, err := replies.ReadString('\n'); err != nil {
		return "", err
	} else if !strings.HasPrefix(login, "OK ") {
		return "", errors.New("the bus refuses root")
	}
	for greeted := false; ; {
		// Decoding is slow, so the answer to the greeting, and signals, are skipped by their length.
		head, err := replies.Peek(16)
		if err != nil {
			return "", err
		}
		if kind := dbus.Type(head[1]); head[0] == 'l' && (kind == dbus.TypeSignal ||
			kind == dbus.TypeMethodReply && !greeted) {
			greeted = true
			body, fields := binary.LittleEndian.Uint32(head[4:]), binary.LittleEndian.Uint32(head[12:])
			if _, err := replies.Discard(len(head) + (int(fields)+7)&^7 + int(body)); err != nil {
				return "", err
			}
			continue
		}
		m, err := dbus.DecodeMessage(replies)
		if err != nil {
			return "", err
		} else if m.Type == dbus.TypeError {
			return "", fmt.Errorf("the bus answers %q", m.Body)
		} else if m.Headers[dbus.FieldReplySerial].Value() == uint32(stateSerial) {
			var state string
			err := dbus.Store(m.Body, &state)
			return state, err
		}
	}
}
