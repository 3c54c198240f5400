package main

import (
	"bytes"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/applog"
	"sdme/lib/terminal"
	"sdme/lib/tree"
)

// console connects an app's stdin, stdout and stderr. What the app writes goes to its log, and to the
// journal or to the client that is attached.
type console struct {
	log *applog.Writer
	// copies are where stdout and stderr also go. Either may be nil.
	copies [2]io.Writer
	// direct, if it is set, is a call whose own streams the app gets. Nothing is logged then.
	direct *app.Call
	// client is the attached call, if any. gone is closed when that has disconnected.
	client *app.Call
	gone   chan struct{}
	// interrupts gets each Ctrl-C that is typed at the app's terminal.
	interrupts chan struct{}

	relaying sync.WaitGroup
	// terminal is the master side of the app's terminal, if it has one.
	terminal *os.File
	outputs  []*os.File
	// held stays open for as long as the app runs.
	held []*os.File
}

// open returns the app's three streams. The caller closes them once the app has them.
func (c *console) open(a *app.App, root *tree.Root, uid int) (files [3]*os.File, err error) {
	if c.direct != nil {
		for i := 0; i < len(files) && err == nil; i++ {
			files[i], err = duplicate(c.direct.Files[i])
		}
		return files, err
	} else if a.Main != nil && a.Main.TTY {
		slave, err := c.openTerminal(root, uid, a.Main.Interactive)
		return [3]*os.File{slave, slave, slave}, err
	}
	if files[0], err = c.openInput(a); err != nil {
		return files, err
	}
	for i, own := range []*os.File{os.Stdout, os.Stderr} {
		if a.Journal {
			files[1+i], err = duplicate(own)
		} else {
			files[1+i], err = c.openOutput(i)
		}
		if err != nil {
			break
		}
	}
	return files, err
}

func duplicate(f *os.File) (*os.File, error) {
	fd, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	return os.NewFile(uintptr(fd), f.Name()), err
}

func (c *console) openInput(a *app.App) (*os.File, error) {
	if a.Main == nil || !a.Main.Interactive {
		return os.Open(os.DevNull)
	} else if c.client != nil {
		return duplicate(c.client.Files[0])
	}
	input, unused, err := os.Pipe() // a shell waits on it, and so keeps running
	c.held = append(c.held, unused)
	return input, err
}

// openOutput returns a pipe that any user can open again, as /dev/stdout or /dev/stderr.
func (c *console) openOutput(stream int) (*os.File, error) {
	from, pipe, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	c.outputs = append(c.outputs, from)
	c.relaying.Go(func() { c.relay(from, stream) })
	return pipe, pipe.Chmod(0o666)
}

func (c *console) openTerminal(root *tree.Root, uid int, interactive bool) (slave *os.File, err error) {
	if c.terminal, slave, err = terminal.OpenPTY(root, uid); err != nil {
		return nil, err
	}
	c.resize()
	master := c.terminal
	c.relaying.Go(func() { c.relay(master, 0) })
	if c.client != nil && interactive {
		go c.passKeys(master, c.client.Files[0])
	}
	return slave, nil
}

func (c *console) passKeys(master, keyboard *os.File) {
	for keys := make([]byte, 4096); ; {
		n, err := keyboard.Read(keys)
		if err != nil {
			return
		}
		if bytes.Contains(keys[:n], []byte("\x03")) && terminal.SendsSignals(master) {
			select {
			case c.interrupts <- struct{}{}:
			default:
			}
		}
		if _, err := master.Write(keys[:n]); err != nil {
			return
		}
	}
}

// resize gives the app's terminal the size of the client's.
func (c *console) resize() {
	if c.terminal != nil && c.client != nil {
		terminal.CopySize(c.terminal, c.client.Files[0])
	}
}

func (c *console) relay(from *os.File, stream int) {
	defer from.Close()
	for buf, to := make([]byte, 64<<10), c.copies[stream]; ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		c.log.Add(applog.Stdout+applog.Kind(stream), buf[:n])
		if to == nil {
			continue
		}
		if _, err := to.Write(buf[:n]); err != nil && c.readerHasExited() {
			return
		} else if err != nil {
			to = nil // the app is not held up or killed because journald or the client is gone
		}
	}
}

// readerHasExited reports, after a failed write, whether the client is still there. It is then the
// next command in its pipeline that has exited, and the app should get EPIPE.
func (c *console) readerHasExited() bool {
	if c.client == nil || c.terminal != nil {
		return false
	}
	select {
	case <-c.gone:
		return false
	case <-time.After(100 * time.Millisecond):
		return true
	}
}

// drainWithin bounds the wait of the next drain.
func (c *console) drainWithin(timeout time.Duration) {
	for _, output := range c.outputs {
		_ = output.SetReadDeadline(time.Now().Add(timeout)) // it may be closed already
	}
}

// drain passes on the last of the output of an app that has ended.
func (c *console) drain() {
	c.relaying.Wait()
	for _, f := range c.held {
		f.Close()
	}
	c.held, c.outputs, c.terminal = nil, nil, nil
}
