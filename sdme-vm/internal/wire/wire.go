// Package wire is the protocol between sdme-vm and its guest's init, over virtio serial ports.
package wire

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"sync"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
)

// These are the names of the ports, and the serial numbers of the disks. Input has its own port, so
// that a command that does not read it cannot delay a signal.
const (
	ControlPort = "sdme.control"
	InputPort   = "sdme.input"
	RootDisk    = "sdme-root"
	StateDisk   = "sdme-state"
)

// Kind is what a frame holds.
type Kind byte

// The host sends the first four, and the guest the rest.
const (
	// Start has a Job.
	Start Kind = iota
	// Stdin is empty at the end of the input.
	Stdin
	// Resize has a unix.Winsize, and Signal a number.
	Resize
	Signal

	Started
	Stdout
	Stderr
	// Exit has an app.Reply, and comes when the disk is synced.
	Exit
)

// Job is what the guest is to do.
type Job struct {
	App app.App
	// Within is the directory of the root disk that is the guest's root.
	Within       string
	Binds        []Bind
	TTY, Network bool
	// NameServer replaces QEMU's own, if it is set.
	NameServer string
	Window     unix.Winsize
}

// Bind is a shared directory, by its virtiofs tag.
type Bind struct {
	Tag, Target string
	ReadOnly    bool
}

const maxFrame = 4 << 20

// Port is one end of a virtio serial port.
type Port struct {
	io.ReadWriter
	sending sync.Mutex
}

// Send writes a frame: its kind, its length and its content. Content other than bytes is sent as JSON.
func (p *Port) Send(kind Kind, content any) (err error) {
	data, raw := content.([]byte)
	if !raw {
		if data, err = json.Marshal(content); err != nil {
			return err
		}
	}
	p.sending.Lock()
	defer p.sending.Unlock()
	_, err = p.Write(append(binary.BigEndian.AppendUint32([]byte{byte(kind)}, uint32(len(data))), data...))
	return err
}

// Receive reads one frame.
func (p *Port) Receive() (Kind, []byte, error) {
	var head [5]byte
	if _, err := io.ReadFull(p, head[:]); err != nil {
		return 0, nil, err
	}
	length := binary.BigEndian.Uint32(head[1:])
	if length > maxFrame {
		return 0, nil, fmt.Errorf("a frame has %d bytes", length)
	}
	data := make([]byte, length)
	_, err := io.ReadFull(p, data)
	return Kind(head[0]), data, err
}

// Stream is a writer whose bytes go out as frames of one kind.
type Stream struct {
	Port *Port
	Kind Kind
}

func (s Stream) Write(data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	return len(data), s.Port.Send(s.Kind, data)
}
