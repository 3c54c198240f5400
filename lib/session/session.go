// Package session runs a command in a running container.
package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/pid1"
	"sdme/lib/systemd"
	"sdme/lib/terminal"
)

// Command is what to run, and how.
type Command struct {
	// Argv is the command. Without one, the user's login shell runs.
	Argv []string
	// User is USER or USER:GROUP in the container, by name or ID. Empty means root.
	User string
	// Dir is the working directory. Empty means the user's home.
	Dir string
	// PreferredDir is used in place of an empty Dir, if the container has it and the user may enter it.
	PreferredDir string
	Env          []string
	// LoginPath gives the command the PATH that the user's login shell would have.
	LoginPath bool
	// SSHAgent is the socket of an agent on the host, which the command may use while it runs.
	SSHAgent string
	// TTY gives the command a terminal.
	TTY bool
	// Login gives the command a PAM session if it has a terminal. It also allows entering a container
	// whose bus does not answer.
	Login   bool
	Streams terminal.Streams
	// App, if set, runs the command in that app's sandbox. The app's user, directory and environment
	// are then the defaults.
	App string
	// Step, with App, runs that in place of the command.
	Step *app.App
	// AnyID lets User be a number that is not in /etc/passwd. NoNetwork takes the network away.
	AnyID, NoNetwork bool
}

// Run runs a command and returns its exit code.
func Run(ctx context.Context, store *container.Store, c *container.Container, cmd Command) (int, error) {
	if err := c.CheckCurrent(); err != nil {
		return 0, err
	}
	c.FollowHost(ctx)
	if cmd.SSHAgent != "" {
		socket, stop, err := forwardAgent(ctx, c, cmd)
		if err != nil {
			return 0, fmt.Errorf("cannot forward the SSH agent: %w", err)
		}
		defer stop()
		cmd.Env = append(slices.Clip(cmd.Env), "SSH_AUTH_SOCK="+socket)
	}
	if cmd.App != "" {
		return runInApp(ctx, c, cmd)
	}
	cmd.Env = slices.Concat(c.Env, cmd.Env)
	if _, given := app.Lookup(cmd.Env, "PATH"); cmd.LoginPath && !given && len(cmd.Argv) > 0 {
		cmd.Env = append(cmd.Env, loginPath(ctx, store, c, cmd.User)...)
	}
	if code, done, err := viaAgent(ctx, c, cmd); done {
		return code, err
	}
	leader, bus, err := connect(ctx, store, c, cmd.Login)
	if leader == nil {
		return 0, err
	}
	defer leader.Close()
	if bus != nil {
		defer bus.Close()
	} else if !cmd.Login || ctx.Err() != nil {
		return 0, fault.Errorf("the bus of %q does not answer: %w", c.Name, err).
			Hint("join gets in without it: sdme join %s", c.Name)
	}
	p, err := plan(leader.Root, cmd)
	if err != nil {
		return 0, err
	}
	if p.account.invented && bus != nil {
		return viaNewAgent(ctx, c, bus, cmd)
	}
	relay, err := cmd.relay(leader)
	if err != nil {
		return 0, err
	}
	var code int
	if bus == nil {
		store.Notes.Warnf("the bus of %q does not answer, so this enters its namespaces directly: same cgroup and "+
			"capabilities, but no login session or system call filter", c.Name)
		code, err = p.enter(ctx, store, leader, relay, c.AppArmorProfile)
	} else {
		code, err = p.runUnit(ctx, leader, bus, relay)
	}
	if failed := relay.Close(); err == nil {
		err = failed
	}
	if errors.Is(err, systemd.ErrDisconnected) {
		err = fmt.Errorf("%q or its bus stopped while the command ran", c.Name)
	}
	return code, err
}

// connect connects to the container's bus, and waits for it while the container boots. If it returns a
// leader but no bus, the error says what is wrong with the bus.
func connect(
	ctx context.Context, store *container.Store, c *container.Container, giveUpEarly bool,
) (*pid1.Leader, *systemd.Conn, error) {
	bootTimeout, answerWithin := store.Config.BootTimeout, 25*time.Second
	if giveUpEarly {
		bootTimeout, answerWithin = 5*time.Second, 5*time.Second
	}
	for deadline := time.Now().Add(bootTimeout); ; time.Sleep(10 * time.Millisecond) {
		leader, err := c.Leader(ctx)
		if err == nil {
			var bus *systemd.Conn
			if bus, err = dial(ctx, leader, answerWithin); err == nil {
				return leader, bus, nil
			}
		}
		if status, _ := c.Status(ctx); status != container.Starting || c.CheckCurrent() != nil ||
			time.Now().After(deadline) {
			return leader, nil, err
		}
		if leader != nil {
			leader.Close()
		}
	}
}

func dial(ctx context.Context, leader *pid1.Leader, timeout time.Duration) (*systemd.Conn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no reply in %v", timeout))
	defer cancel()
	bus, err := leader.Dial(ctx)
	if err != nil {
		return nil, err
	}
	// A bus is of no use until systemd is on it.
	if _, err := bus.SystemState(ctx); err != nil {
		bus.Close()
		return nil, err
	}
	return bus, nil
}
