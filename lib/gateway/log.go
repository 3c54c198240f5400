package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Connection counts the attempts to reach one destination.
type Connection struct {
	// Host is the name or address that was asked for. It is Others for what a full log has no room for.
	Host string `json:"host"`
	Port uint16 `json:"port"`
	// Protocol is tcp, udp, or dns for the lookup of a name.
	Protocol string `json:"protocol"`
	Allowed  bool   `json:"allowed"`
	Count    int    `json:"count"`
	// Flag would allow a destination that was refused, if any flag would.
	Flag string `json:"flag,omitempty"`
}

// Others stands for all the destinations that came after the log was full.
const Others = "(others)"

// Lookup is the protocol of a Connection that is the lookup of a name.
const Lookup = "dns"

// Destination is the host, with its port and any protocol other than TCP.
func (c Connection) Destination() string {
	if c.Port == 0 {
		return text.Printable(c.Host)
	}
	return text.Printable(net.JoinHostPort(c.Host, fmt.Sprint(c.Port)) + strings.TrimSuffix("/"+c.Protocol, "/tcp"))
}

// Request is sent to the control socket. The reply is the log, as a list of Connection.
type Request struct {
	// Allow replaces the rules, unless it is empty. The reply comes once they are in force.
	Allow []string
}

const maxLog = 8 << 20

var errNotRunning = errors.New("the gateway is not running")

func (g Gateway) call(ctx context.Context, r Request) (log []Connection, err error) {
	// The socket's own path may be too long for its address.
	socket, err := os.OpenFile(filepath.Join(g.Dir, ControlFile), unix.O_PATH, 0)
	if err != nil {
		return nil, errNotRunning
	}
	defer socket.Close()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", tree.FDPath(socket))
	if errors.Is(err, unix.ECONNREFUSED) {
		return nil, errNotRunning
	} else if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(20 * time.Second)) // this fails only on a closed connection
	if err = json.NewEncoder(conn).Encode(r); err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxLog)).Decode(&log)
	}
	if err != nil {
		return nil, fault.Errorf("the gateway does not answer: %w", err).
			Hint("see: sdme host exec systemctl status %s", g.Unit)
	}
	return log, nil
}

// ReadLog reads a log file. What follows the list in it is left from a longer version.
func ReadLog(file io.Reader) (log []Connection, err error) {
	if err := json.NewDecoder(io.LimitReader(file, maxLog)).Decode(&log); err != nil && err != io.EOF {
		return nil, fmt.Errorf("the gateway's log is damaged: %w", err)
	}
	return log, nil
}

// Connections lists what was asked for, the most frequent first. An allowed lookup is listed only if no
// connection followed it.
func (g Gateway) Connections(ctx context.Context) ([]Connection, error) {
	log, err := g.call(ctx, Request{})
	if err != nil {
		file, failed := os.Open(filepath.Join(g.Dir, LogFile))
		if tree.Absent(failed) {
			return nil, nil
		} else if failed != nil {
			return nil, failed
		}
		defer file.Close()
		log, err = ReadLog(file)
	}
	contacted := map[string]bool{}
	for i, c := range log {
		log[i].Count = max(c.Count, 1) // a lookup for IPv6 alone is not counted
		contacted[c.Host] = contacted[c.Host] || c.Protocol != Lookup
	}
	log = slices.DeleteFunc(log, func(c Connection) bool {
		return c.Protocol == Lookup && c.Allowed &&
			contacted[c.Host]
	})
	slices.SortStableFunc(log, func(a, b Connection) int { return b.Count - a.Count })
	return log, err
}
