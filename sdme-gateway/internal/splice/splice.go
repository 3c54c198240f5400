// Package splice copies between TCP connections inside the kernel. Unlike io.Copy, it holds no pipe
// while a connection is idle.
package splice

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

const (
	pipeSize = 1 << 20
	flags    = unix.SPLICE_F_MOVE | unix.SPLICE_F_NONBLOCK
)

type pipe struct{ out, in int }

// spare holds a few empty pipes.
var spare = make(chan pipe, 4)

func takePipe() (pipe, error) {
	select {
	case p := <-spare:
		return p, nil
	default:
	}
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return pipe{}, err
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize) // a smaller pipe is only slower
	return pipe{fds[0], fds[1]}, nil
}

func (p pipe) close() {
	unix.Close(p.out)
	unix.Close(p.in)
}

func (p pipe) putBack() {
	select {
	case spare <- p:
	default:
		p.close()
	}
}

// Copy copies until the source ends.
func Copy(to, from *net.TCPConn) error {
	source, err := from.SyscallConn()
	if err != nil {
		return err
	}
	sink, err := to.SyscallConn()
	if err != nil {
		return err
	}
	var p pipe
	var held int64
	var failed error
	fill := func(fd uintptr) (done bool) {
		if p, failed = takePipe(); failed != nil {
			return true
		}
		if held, failed = unix.Splice(int(fd), nil, p.in, nil, pipeSize, flags); held <= 0 {
			p.putBack()
		}
		return failed != unix.EAGAIN
	}
	drain := func(fd uintptr) (done bool) {
		for held > 0 {
			var n int64
			if n, failed = unix.Splice(p.out, nil, int(fd), nil, int(held), flags); failed != nil {
				return failed != unix.EAGAIN
			}
			held -= n
		}
		return true
	}
	for {
		if err := source.Read(fill); err != nil {
			return err
		} else if held <= 0 {
			return failed
		}
		if err := sink.Write(drain); held > 0 {
			p.close()
			return errors.Join(err, failed)
		}
		p.putBack()
	}
}
