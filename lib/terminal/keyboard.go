package terminal

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// keyboard reads a terminal until it is released. A plain read would stay blocked after the command has
// ended, and would swallow the next line that the user types.
type keyboard struct {
	fd int
	// released is a pipe whose other end is closed to end the reading.
	released *os.File
}

func (k keyboard) Read(p []byte) (int, error) {
	for {
		fds := []unix.PollFd{{Fd: int32(k.fd), Events: unix.POLLIN}, {Fd: int32(k.released.Fd()), Events: unix.POLLIN}}
		n := 0
		_, err := unix.Poll(fds, -1)
		if err == nil && fds[1].Revents == 0 {
			n, err = unix.Read(k.fd, p)
		}
		if n > 0 {
			return n, nil
		} else if err != unix.EINTR && err != unix.EAGAIN {
			k.released.Close()
			return 0, io.EOF
		}
	}
}

// takeKeyboard makes a terminal the relay's input until Close. For a command with a terminal of its own,
// it also passes each key on as it is.
func (r *Relay) takeKeyboard(fd int) error {
	released, release, err := os.Pipe()
	if err != nil {
		return err
	}
	r.streams.In, r.undo = keyboard{fd, released}, append(r.undo, func() { release.Close() })
	if !r.tty {
		return nil
	}
	before, err := term.MakeRaw(fd)
	if err == nil {
		// A terminal that has hung up needs no restoring.
		r.undo = append(r.undo, func() { _ = term.Restore(fd, before) })
	}
	return err
}
