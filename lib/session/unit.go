package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/pid1"
	"sdme/lib/systemd"
	"sdme/lib/terminal"
)

// systemd exits with these statuses for a command that it could not set up.
const (
	exitExec  = 203
	exitGroup = 216
	exitUser  = 217
	exitPAM   = 224
)

// runUnit runs the command as a transient unit of the container's systemd, which confines it exactly
// like its services.
func (p *process) runUnit(
	ctx context.Context, leader *pid1.Leader, bus *systemd.Conn, relay *terminal.Relay,
) (int, error) {
	unit := "sdme-exec-" + name.Random() + ".service"
	dismiss, err := guard(leader, unit)
	if err != nil {
		return 0, err
	}
	defer dismiss()
	watch := bus.Watch(unit)
	defer watch.Close()
	began := time.Now()
	if err := bus.StartTransient(ctx, unit, p.properties(relay)); err != nil {
		return 0, fmt.Errorf("the container's systemd refused the command: %w", err)
	}
	if err := relay.Start(); err != nil {
		return 0, err
	}
	code, err := watch.Exit(ctx)
	if err == nil && p.canUseAgent() {
		startAgent(ctx, bus)
	}
	if ctx.Err() != nil {
		end(ctx, bus, watch, unit)
		return 0, context.Cause(ctx)
	}
	switch {
	case code == exitExec:
		return code, p.whyNotExecuted(leader.Root)
	case (code == exitUser || code == exitGroup) && (!p.account.local || p.group != ""):
		return 0, fault.Errorf("the container has no user %q", p.User).Hint("choose one of its users with --user")
	case code == exitPAM && p.pam && time.Since(began) < 5*time.Second:
		fmt.Fprint(relay.Files[2], "sdme: PAM refused the login, so this shell has no session\n")
		p.pam = false
		return p.runUnit(ctx, leader, bus, relay)
	}
	return code, err
}

// end passes on the signal that cancelled ctx, and waits for the command to be gone.
func end(ctx context.Context, bus *systemd.Conn, watch *systemd.Watch, unit string) {
	signal := fault.Signal(syscall.SIGTERM)
	errors.As(context.Cause(ctx), &signal)
	wait := func(timeout time.Duration, act func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
		defer cancel()
		if err := act(ctx); err != nil {
			return err
		}
		_, err := watch.Until(ctx, systemd.Unit.Down)
		return err
	}
	if signal != fault.Signal(syscall.SIGINT) ||
		wait(app.GraceToEnd, func(ctx context.Context) error {
			return bus.Kill(ctx, unit, "all", syscall.SIGINT)
		}) != nil {
		_ = wait(2*app.GraceToEnd, watch.Stop) // nothing more can be done if the container does not answer
	}
}

// sessionProperties are those of a command's unit, and of the agent's.
func sessionProperties() []systemd.Property {
	set := systemd.Set
	return []systemd.Property{
		set("CollectMode", "inactive-or-failed"),
		// It waits for no part of the boot, and does not hold up a shutdown.
		set("DefaultDependencies", false),
		set("Conflicts", []string{"shutdown.target"}),
		set("Before", []string{"shutdown.target"}),
		set("TimeoutStopUSec", uint64(app.GraceToEnd.Microseconds())),
		set("IgnoreSIGPIPE", false),
		set("OOMPolicy", "continue"),
		set("TasksMax", ^uint64(0)),
	}
}

func (p *process) properties(relay *terminal.Relay) []systemd.Property {
	set := systemd.Set
	properties := append(sessionProperties(),
		set("Description", "sdme session"),
		// Whatever its exit status, the unit does not fail and degrade the container.
		set("ExecStartEx", []systemd.Command{{Path: p.program, Argv: p.Argv,
			Flags: []string{"ignore-failure", "no-env-expand"}}}),
		set("SendSIGHUP", p.TTY),
		set("User", p.account.Name),
		set("Group", p.group),
		set("WorkingDirectory", cmp.Or(p.Dir, "-~")),
		set("Environment", p.Env),
	)
	// A terminal that is given as stdin becomes the controlling one.
	for i, stream := range []string{"Input", "Output", "Error"} {
		properties = append(properties,
			set("Standard"+stream+"FileDescriptor", systemd.Descriptor(relay.Files[i].Fd())))
	}
	if p.NoNetwork {
		properties = append(properties, set("PrivateNetwork", true))
	}
	if p.pam {
		properties = append(properties, set("PAMName", "login"))
	}
	return properties
}
