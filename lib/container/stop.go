package container

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/container/internal/units"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/pid1"
	"sdme/lib/systemd"
)

// StopMode says how forcefully a container is stopped.
type StopMode int

// These are the modes, from the gentlest to the most forceful.
const (
	// Graceful asks the container to power off, and leaves it running if it does not.
	Graceful StopMode = iota
	// Terminate stops its unit, and kills what is left when the time is up.
	Terminate
	// Kill ends every process at once.
	Kill
)

// Stop stops the container, and returns when its processes and mounts are gone. It takes no lock, so
// no other command can block it.
func (c *Container) Stop(ctx context.Context, mode StopMode) error {
	return c.stop(ctx, mode, nspawn.LeavesTakeDown(&c.Spec))
}

// stop also does the unit's last step if takeDown is set.
func (c *Container) stop(ctx context.Context, mode StopMode, takeDown bool) error {
	bus, err := c.store.Host.Bus(ctx)
	// If the container has been removed, its unit may be another's by now.
	if errors.Is(err, host.ErrDown) || err == nil && (c.units().AreForeign() || c.removed()) {
		return nil
	} else if err != nil {
		return err
	}
	watch := bus.Watch(c.Unit())
	defer watch.Close()
	cfg := c.store.Config
	timeout := [...]time.Duration{cfg.StopTimeoutGraceful + c.StopGrace(), cfg.StopTimeoutTerminate + c.StopGrace(),
		cfg.StopTimeoutKill}[mode]
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	unit, err := bus.Unit(bounded, c.Unit())
	if err == nil && !unit.Down() {
		c.store.Notes.Debugf("stopping %s", c.Unit())
		if mode == Kill {
			err = c.kill(bounded, bus, watch)
		} else {
			err = c.shutDown(bounded, watch, mode)
		}
		if err == nil {
			unit, err = watch.Until(bounded, systemd.Unit.Down)
		}
	}
	switch late := errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil; {
	case late && mode == Terminate:
		c.store.Notes.Warnf("%q has not stopped after %v, so it is killed", c.Name, timeout)
		return c.stop(ctx, Kill, takeDown)
	case late && mode == Graceful:
		return fault.Errorf("%q has not powered off after %v", c.Name, timeout).
			Hint("end it at once: sdme stop --kill %s", c.Name)
	case late:
		return fault.Errorf("%q has not ended %v after SIGKILL", c.Name, timeout).
			Hint("a process is stuck in the kernel; see: systemctl status %s", c.Unit())
	case err == nil && unit.Active == "failed":
		// A SIGKILL to the whole unit can kill its last step too.
		if root := c.openMounted(ctx); root != nil {
			root.Close()
			takeDown = true
		}
		err = bus.ResetFailed(ctx, c.Unit())
	}
	if err == nil && (takeDown || c.Unreadable != nil) {
		err = c.takeDownForUnit(ctx)
	} else if err == nil {
		err = c.stopGateway(bounded) // the unit's last step may have been killed
	}
	if err == nil && (len(c.Ports) > 0 || c.Unreadable != nil) {
		return bus.StopAndWait(bounded, nspawn.PortsUnit(&c.Spec))
	}
	return err
}

func (c *Container) shutDown(ctx context.Context, watch *systemd.Watch, mode StopMode) error {
	if c.NoBoot { // the agent reports that it has started once it handles the signal
		if _, err := watch.Until(ctx, func(u systemd.Unit) bool { return u.Sub != "start" }); err != nil {
			return err
		}
		return watch.Stop(ctx)
	}
	if mode == Graceful {
		ending := func(u systemd.Unit) bool { return u.Sub != "start" && u.Sub != "running" }
		if err := c.askToPowerOff(ctx, watch, ending); err != nil {
			return err
		}
	}
	// Stopping the unit also cancels a pending restart.
	if err := watch.Stop(ctx); err != nil {
		return err
	}
	// nspawn passes that on, but only once, and the unit may have only just begun to start.
	return c.askToPowerOff(ctx, watch, func(u systemd.Unit) bool { return u.Sub != "start" && u.Sub != "stop-sigterm" })
}

// askToPowerOff signals the container's systemd until the unit is in a state that done accepts. A signal is
// lost if systemd has not set up its handler yet, and there is no event for that.
func (c *Container) askToPowerOff(ctx context.Context, watch *systemd.Watch, done func(systemd.Unit) bool) error {
	for pause := time.Duration(0); ; {
		if unit, err := watch.Within(ctx, pause, done); err != nil || done(unit) {
			return err
		}
		pause = 10 * time.Millisecond
		err := pid1.With(ctx, c.store.Host, c.Name, func(l *pid1.Leader) error {
			if !l.Handles(app.PowerOff) {
				return nil
			}
			pause = time.Second
			return l.Signal(app.PowerOff)
		})
		if err != nil && !errors.Is(err, pid1.ErrNotRunning) {
			return err
		}
	}
}

func (c *Container) kill(ctx context.Context, bus *systemd.Conn, watch *systemd.Watch) error {
	if err := watch.Stop(ctx); err != nil {
		return err
	}
	// Killing PID 1 ends the whole container, while nspawn survives and cleans up.
	if leader, err := c.Leader(ctx); err == nil {
		defer leader.Close()
		if err := leader.Kill(); err != nil {
			return err
		}
	}
	if err := c.stopGateway(ctx); err != nil { // while the kernel takes the container apart
		return err
	}
	over := func(u systemd.Unit) bool { return u.Down() || u.Sub == "stop-post" }
	if unit, err := watch.Within(ctx, time.Second, over); err != nil || over(unit) {
		return err
	}
	return bus.Kill(ctx, c.Unit(), "all", unix.SIGKILL)
}

// takeDownForUnit does what the unit's last step does, in the service manager's mount namespace.
func (c *Container) takeDownForUnit(ctx context.Context) error {
	const managersMounts = "/proc/1/ns/mnt"
	h := c.store.Host
	theirs, unknown := os.Readlink(managersMounts)
	if ours, _ := os.Readlink("/proc/self/ns/mnt"); !h.Embedded && (unknown != nil || theirs == ours) {
		return c.TakeDown(ctx)
	}
	_, mounter, err := units.FindBinaries()
	if err != nil {
		return err
	}
	down := exec.CommandContext(ctx, h.Inside(mounter), "down", h.Inside(c.store.Config.Datadir), c.Name)
	if !h.Embedded {
		return mount.InNamespaces([]string{managersMounts}, down.Run)
	}
	return h.Enter(down.Run)
}
