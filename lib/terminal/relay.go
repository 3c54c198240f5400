package terminal

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Streams are the streams that a command's input and output are relayed from and to. A nil In means no
// input.
type Streams struct {
	In       io.Reader
	Out, Err io.Writer
}

// Standard is this process's own streams.
func Standard() Streams { return Streams{os.Stdin, os.Stdout, os.Stderr} }

// Relay connects a command to Streams, through pipes or a pseudo-terminal.
type Relay struct {
	// Files are the command's stdin, stdout and stderr.
	Files [3]*os.File

	tty     bool
	streams Streams
	started bool
	input   *os.File
	outputs map[*os.File]io.Writer
	copying sync.WaitGroup
	failure error
	once    sync.Once
	undo    []func()
}

// NewRelay creates the command's streams. If a root is given, they are a terminal from that root's
// /dev/pts, owned by the given user ID. Otherwise they are pipes.
func NewRelay(streams Streams, root *tree.Root, owner int) (r *Relay, err error) {
	r = &Relay{streams: streams, outputs: map[*os.File]io.Writer{}}
	if root != nil {
		p, err := openPTY(root, owner)
		if err != nil {
			return nil, err
		}
		r.Files, r.tty = [3]*os.File{p.slave, p.slave, p.slave}, true
		r.input, r.outputs[p.master] = p.master, streams.Out
		r.undo = append(r.undo, p.follow())
	} else {
		if r.input, r.Files[0], err = pipe(0); err == nil {
			r.Files[1], err = r.output(streams.Out)
		}
		r.Files[2] = r.Files[1]
	}
	// If stdout and stderr are the same file, one pipe for both keeps their order. Otherwise each gets
	// its own.
	if err == nil && !same(streams.Out, streams.Err) && (root == nil || !isTerminal(streams.Err)) {
		r.Files[2], err = r.output(streams.Err)
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && Is(f)
}

func same(a, b io.Writer) bool {
	first, ok1 := a.(*os.File)
	second, ok2 := b.(*os.File)
	if !ok1 || !ok2 {
		return a == b
	}
	x, err1 := first.Stat()
	y, err2 := second.Stat()
	return err1 == nil && err2 == nil && os.SameFile(x, y)
}

// pipe returns our end, which supports deadlines, and the command's end, which blocks. Any user may
// reopen the pipe, so that /dev/stdout works.
func pipe(theirs int) (*os.File, *os.File, error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, os.NewSyscallError("pipe", err)
	}
	err := errors.Join(unix.SetNonblock(fds[1-theirs], true), unix.Fchmod(fds[0], 0o666))
	return os.NewFile(uintptr(fds[1-theirs]), "pipe"), os.NewFile(uintptr(fds[theirs]), "pipe"), err
}

func (r *Relay) output(to io.Writer) (*os.File, error) {
	ours, theirs, err := pipe(1)
	if err == nil {
		r.outputs[ours] = to
	}
	return theirs, err
}

// Start begins to copy, once the command has its Files. A second call does nothing.
func (r *Relay) Start() error {
	if r.started {
		return nil
	}
	r.started = true
	// This turns SIGPIPE into a write error when whoever reads our output has exited.
	broken := make(chan os.Signal, 1)
	signal.Notify(broken, unix.SIGPIPE)
	r.undo = append(r.undo, func() { signal.Stop(broken) })
	if !r.tty {
		r.closeFiles()
	}
	if keyboard, ok := r.streams.In.(*os.File); ok && Is(keyboard) {
		if err := r.takeKeyboard(int(keyboard.Fd())); err != nil {
			return err
		}
	}
	go r.feed()
	for from, to := range r.outputs {
		r.copying.Go(func() { r.drain(from, to) })
	}
	return nil
}

func (r *Relay) feed() {
	if r.streams.In != nil {
		// The command need not read it all.
		_, _ = io.Copy(struct{ io.Writer }{r.input}, struct{ io.Reader }{r.streams.In})
	}
	if !r.tty {
		r.input.Close()
	} else {
		_, _ = r.input.WriteString("\x04\x04") // this signals EOF on a terminal, even in the middle of a line
	}
}

// drain copies until the command's end is closed, or until Close finds it empty.
func (r *Relay) drain(from *os.File, to io.Writer) {
	// If whoever reads our output has exited, this gives the command its SIGPIPE.
	defer from.Close()
	const linger = 200 * time.Millisecond
	buf := make([]byte, 128<<10)
	for closing := false; ; {
		n, err := from.Read(buf)
		if n > 0 {
			if _, err := to.Write(buf[:n]); err != nil {
				if !errors.Is(err, unix.EPIPE) {
					r.once.Do(func() { r.failure = err })
				}
				return
			}
		}
		if timedOut := errors.Is(err, os.ErrDeadlineExceeded); timedOut && !closing {
			closing = true
		} else if err != nil {
			return
		}
		if closing && from.SetReadDeadline(time.Now().Add(linger)) != nil {
			return
		}
	}
}

func (r *Relay) closeFiles() {
	for _, f := range r.Files {
		f.Close() // nil or closed does no harm
	}
}

// Close passes on what the command has written, and restores the terminal. It
// does not wait for a process that the command left behind.
func (r *Relay) Close() error {
	r.closeFiles()
	for from := range r.outputs {
		_ = from.SetReadDeadline(time.Now()) // it may be closed already
	}
	r.copying.Wait()
	for from := range r.outputs {
		from.Close()
	}
	r.input.Close()
	for _, undo := range r.undo {
		undo()
	}
	r.undo = nil
	return r.failure
}
