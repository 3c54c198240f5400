package guest

import (
	"encoding/json"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/terminal"
	"sdme/lib/tree"
	"sdme/sdme-vm/internal/wire"
)

// run runs the command with its streams relayed to the ports, and then kills every process that it
// left.
func run(job wire.Job, control, input *wire.Port) (int, error) {
	root, err := tree.OpenRoot("/")
	if err != nil {
		return 0, err
	}
	p, err := job.App.Plan(root, app.Request{Argv: job.App.Argv})
	if err != nil {
		return 0, err
	}
	stdin, feed := io.Pipe()
	go func() {
		defer feed.Close()
		for {
			if _, data, err := input.Receive(); err != nil || len(data) == 0 {
				return
			} else if _, err := feed.Write(data); err != nil {
				return
			}
		}
	}()
	streams := terminal.Streams{In: stdin, Out: wire.Stream{Port: control, Kind: wire.Stdout},
		Err: wire.Stream{Port: control, Kind: wire.Stderr}}
	if job.TTY {
		streams.Err = streams.Out
	} else {
		root = nil
	}
	relay, err := terminal.NewRelay(streams, root, p.UID)
	if err != nil {
		return 0, err
	}
	cmd := p.Command()
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr.Setctty = relay.Files[0], relay.Files[1], relay.Files[2], job.TTY
	resize(relay.Files[0], job.Window)
	if err := cmd.Start(); err != nil {
		return 0, p.NotRun(err)
	}
	if err := control.Send(wire.Started, nil); err != nil {
		return 0, err
	}
	if err := relay.Start(); err != nil {
		return 0, err
	}
	go obey(control, cmd.Process.Pid, relay.Files[0])
	// As PID 1, we reap every orphan.
	var status unix.WaitStatus
	for pid := 0; pid != cmd.Process.Pid; {
		if pid, err = unix.Wait4(-1, &status, 0, nil); err != nil && err != unix.EINTR {
			return 0, err
		}
	}
	_ = unix.Kill(-1, unix.SIGKILL) // there may be none
	if status.Signaled() {
		return 128 + int(status.Signal()), relay.Close()
	}
	return status.ExitStatus(), relay.Close()
}

func resize(tty *os.File, window unix.Winsize) {
	_ = unix.IoctlSetWinsize(int(tty.Fd()), unix.TIOCSWINSZ, &window) // a pipe has no size
}

func obey(control *wire.Port, pid int, tty *os.File) {
	for {
		var signal unix.Signal
		var window unix.Winsize
		switch kind, data, err := control.Receive(); {
		case err != nil:
			return
		case kind == wire.Signal && json.Unmarshal(data, &signal) == nil:
			_ = unix.Kill(-pid, signal) // it may have ended
		case kind == wire.Resize && json.Unmarshal(data, &window) == nil:
			resize(tty, window)
		}
	}
}
