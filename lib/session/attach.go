package session

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"slices"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/terminal"
)

// passed are the signals that go to the app, instead of acting on sdme.
var passed = []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2,
	unix.SIGWINCH}

// StartDetached starts a container that sdme run has made, and returns when its app runs.
func StartDetached(ctx context.Context, c *container.Container) error {
	agent, leader, err := c.Attach(ctx)
	if err != nil {
		return err
	}
	defer leader.Close()
	defer agent.Close()
	_, err = call(ctx, agent, leader, Command{Streams: terminal.Streams{Out: io.Discard, Err: io.Discard}},
		app.Request{Detach: true})
	return err
}

// StartAttached is like StartDetached, but gives the app our streams and signals, and returns its exit
// code. From then on, signals no longer cancel ctx.
func StartAttached(ctx context.Context, c *container.Container, cmd Command) (code int, err error) {
	agent, leader, err := c.Attach(ctx)
	if err != nil {
		return 0, err
	}
	defer leader.Close()
	defer agent.Close()
	relay, err := cmd.relay(leader)
	if err != nil {
		return 0, err
	}
	if cmd.TTY { // the agent has the app's terminal, so this one only carries bytes
		_, err = term.MakeRaw(int(relay.Files[0].Fd()))
	}
	waiting, stop := passSignals(ctx, agent, relay)
	defer stop()
	if err == nil {
		err = agent.Start(app.Request{}, relay.Files)
	}
	if err == nil {
		err = relay.Start()
	}
	if err == nil {
		code, err = agent.Wait(waiting(), app.GraceToEnd)
	}
	if failed := relay.Close(); err == nil {
		err = failed
	}
	if errors.Is(err, app.ErrAgentGone) {
		return 128 + int(unix.SIGKILL), nil
	}
	return code, err
}

// passSignals takes over our signals. They go to the app once begin has been called. The context that
// this returns ends if our terminal is closed.
func passSignals(
	ctx context.Context, agent *app.Client, relay *terminal.Relay,
) (begin func() context.Context, stop func()) {
	wanted := slices.DeleteFunc(slices.Clone(passed), func(s os.Signal) bool {
		return s == unix.SIGHUP &&
			signal.Ignored(s)
	})
	signals, hadTerminal := make(chan os.Signal, 16), terminal.Is(os.Stderr)
	signal.Ignore(wanted...) // which also undoes the verb's own handling
	signal.Notify(signals, wanted...)
	ctx, cancel := context.WithCancelCause(ctx)
	pass := func() {
		for s := range signals {
			if s == unix.SIGWINCH && terminal.Is(relay.Files[0]) {
				terminal.CopySize(relay.Files[0], os.Stdout)
			} else if s == unix.SIGHUP && hadTerminal && !terminal.Is(os.Stderr) {
				cancel(fault.Signal(unix.SIGHUP))
			}
			agent.Signal(s.(unix.Signal))
		}
	}
	return func() context.Context { go pass(); return ctx }, func() { cancel(nil) }
}
