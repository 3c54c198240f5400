package main

import (
	"cmp"
	"net"
	"os"
	"os/exec"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
)

// serve answers calls on a socket. The function that it returns stops listening, and waits up to a
// timeout for the last replies.
func serve(socket string, run func(*app.Call) (int, error)) (func(timeout time.Duration), error) {
	_ = os.Remove(socket) // left by an agent that was killed
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	if err != nil {
		return nil, err
	}
	var calls sync.WaitGroup
	calls.Go(func() {
		for {
			conn, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			calls.Go(func() { _ = app.Answer(conn, run) }) // a client that has gone needs no answer
		}
	})
	return func(timeout time.Duration) {
		listener.Close()
		done := make(chan struct{})
		go func() { calls.Wait(); close(done) }()
		select {
		case <-done:
		case <-time.After(timeout):
		}
	}, nil
}

// run starts a call's process, passes its signals on, and returns its exit code.
func run(call *app.Call, p *app.Process, cmd *exec.Cmd, start func() error) (int, error) {
	cmd.Stdin, cmd.Stdout, cmd.Stderr = call.Files[0], call.Files[1], call.Files[2]
	if cmd.SysProcAttr.Setctty = call.TTY; call.TTY {
		if err := call.Files[0].Chown(p.UID, -1); err != nil {
			return 0, err
		}
	}
	if err := start(); err != nil {
		return 0, p.NotRun(err)
	}
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	for signals := call.Signals; ; {
		select {
		case err := <-ended:
			return app.ExitCode(err)
		case signal, open := <-signals:
			if !open {
				signals = nil
			}
			_ = unix.Kill(-cmd.Process.Pid, cmp.Or(signal, unix.SIGKILL)) // it may have just ended
		}
	}
}
