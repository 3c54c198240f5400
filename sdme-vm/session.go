package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/signal"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/sdme-vm/internal/wire"
)

const (
	bootTimeout = 2 * time.Minute
	// stopTimeout is how long the command has to exit after a signal, and then how long the disk has
	// to sync.
	stopTimeout = 3 * time.Second
)

func window() unix.Winsize {
	if size, err := unix.IoctlGetWinsize(1, unix.TIOCGWINSZ); err == nil {
		return *size
	}
	return unix.Winsize{}
}

// run boots the machine, and returns when its command has ended.
func (m *machine) run(ctx context.Context, job wire.Job) error {
	control, err1 := m.addPort(wire.ControlPort)
	input, err2 := m.addPort(wire.InputPort)
	if job.Network {
		m.add("-netdev", "user,id=out", "-device", "virtio-net-pci,netdev=out,romfile=")
	}
	runtime.LockOSThread() // QEMU lives as long as the thread that starts it
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if err := m.start(); err != nil {
		return err
	}
	m.closeFiles()
	kill := func() { _ = m.Process.Kill() } // it may have ended
	booting := time.AfterFunc(bootTimeout, kill)
	defer context.AfterFunc(ctx, func() {
		if booting.Stop() {
			kill()
		}
		interrupt := fault.Signal(unix.SIGTERM)
		errors.As(context.Cause(ctx), &interrupt)
		time.AfterFunc(2*stopTimeout, kill)
		_ = control.Send(wire.Signal, interrupt)
		time.Sleep(stopTimeout)
		_ = control.Send(wire.Signal, unix.SIGKILL)
	})()
	job.Window = window()
	go control.Send(wire.Start, job) //nolint:errcheck // if the machine is gone, the read says so
	reply, err := listen(control, func() func() {
		booting.Stop()
		return attach(control, input, job.TTY)
	})
	kill()
	_ = m.Wait()
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, unix.EPIPE):
		return fault.Exit(128 + int(unix.SIGPIPE))
	case errors.Is(err, io.EOF), errors.Is(err, unix.ECONNRESET), errors.Is(err, io.ErrUnexpectedEOF):
		return fault.Errorf("the machine ended before its command%s", m.consoleTail()).
			Hint("give it more --memory, or another kernel with the setting vm_kernel")
	case err != nil:
		return err
	}
	return reply.Result()
}

// listen passes on what the guest writes, until its reply.
func listen(control *wire.Port, started func() (undo func())) (reply app.Reply, err error) {
	signal.Ignore(unix.SIGPIPE)
	for attached := false; ; {
		kind, data, err := control.Receive()
		switch {
		case err != nil:
		case kind == wire.Stdout:
			_, err = os.Stdout.Write(data)
		case kind == wire.Stderr:
			_, err = os.Stderr.Write(data)
		case kind == wire.Started && !attached:
			attached = true
			defer started()()
		case kind == wire.Exit:
			return reply, json.Unmarshal(data, &reply)
		}
		if err != nil {
			return reply, err
		}
	}
}

// attach relays our input to the guest and, with a terminal, its keys and window size. Until it is
// called, Ctrl-C interrupts sdme itself.
func attach(control, input *wire.Port, tty bool) (undo func()) {
	undo = func() {}
	if tty {
		if before, err := term.MakeRaw(0); err == nil {
			undo = func() { _ = term.Restore(0, before) } // a terminal that has hung up needs no restoring
		}
		changes := make(chan os.Signal, 1)
		signal.Notify(changes, unix.SIGWINCH)
		go func() {
			for control.Send(wire.Resize, window()) == nil {
				<-changes
			}
		}()
	}
	go func() {
		// The command need not read it all.
		_, _ = io.Copy(wire.Stream{Port: input, Kind: wire.Stdin}, struct{ io.Reader }{os.Stdin})
		_ = input.Send(wire.Stdin, []byte{})
	}()
	return undo
}
