package container

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/systemd"
)

// ErrNoBoot is in the chain of the error for a container that was started but never came up.
var ErrNoBoot = errors.New("did not boot")

// Boot says how long Start waits.
type Boot struct {
	// Timeout is when Start gives up on a container whose bus is not up. Zero
	// means the configured time.
	Timeout time.Duration
	// Eager is for a user who waits for a shell: soon after the start, a
	// container that answers will do even if it is still booting.
	Eager bool
}

const (
	eagerAfter   = 3 * time.Second
	answerWithin = 2 * time.Second
)

// Start boots the container, and returns when it and its apps are ready.
func (c *Container) Start(ctx context.Context, boot Boot) error {
	if err := c.Boot(ctx, boot); err != nil {
		return err
	}
	return c.AwaitApps(ctx, boot.Timeout)
}

// Boot is Start without the wait for apps. A container that does not come up is
// stopped, and the error has the end of its log.
func (c *Container) Boot(ctx context.Context, boot Boot) error {
	held, err := c.Lock(ctx, lock.Shared)
	if err != nil {
		return err
	}
	defer held.Release()
	if err := c.Damage(); err != nil {
		return err
	}
	bus, err := c.store.Host.Up(ctx)
	if err != nil {
		return err
	}
	watch := bus.Watch(c.Unit())
	defer watch.Close()
	unit, err := bus.Unit(ctx, c.Unit())
	if err != nil || statusOf(unit) == Running {
		return err
	}
	began, ours := time.Now(), statusOf(unit) != Starting
	if ours {
		if err := c.prepareBoot(ctx, bus); err != nil {
			return err
		}
		c.store.Notes.Debugf("starting %s", c.Unit())
		err = watch.Start(ctx)
	}
	if err == nil {
		err = c.awaitBoot(ctx, watch, boot)
	}
	c.passOnWarnings()
	if err == nil {
		c.store.Notes.Debugf("%s is up after %v", c.Name, time.Since(began).Round(time.Millisecond))
		return nil
	}
	if !ours {
		return err
	}
	cleanup := context.WithoutCancel(ctx)
	if unit, _ := bus.Unit(cleanup, c.Unit()); !unit.Down() {
		err = errors.Join(err, c.Stop(cleanup, Kill))
	}
	if ctx.Err() != nil {
		return err
	}
	return fault.Errorf("%q %w: %w%s", c.Name, ErrNoBoot, err, c.store.Host.LogTail(ctx, began, c.Units()...)).
		Hint("it is stopped; read more with: sdme logs %s --host", c.Name)
}

func (c *Container) prepareBoot(ctx context.Context, bus *systemd.Conn) error {
	if err := c.checkBinds(); err != nil {
		return err
	}
	if err := CheckProfile(c.AppArmorProfile); err != nil {
		return err
	}
	if err := c.fitDisk(ctx); err != nil {
		return err
	}
	w, err := c.LoadWorkload()
	if err != nil {
		return err
	}
	programs, err := helpers(w)
	for _, a := range w.Apps {
		if err == nil {
			err = CheckProfile(a.AppArmorProfile)
		}
	}
	if err != nil {
		return err
	}
	c.warnOfLimits(w.Apps...)
	if c.unitsAreForeign() {
		return fault.Errorf("%s belongs to a container in another data directory", c.Unit()).Hint("remove one of the two")
	}
	if err := c.installUnits(); err != nil {
		return err
	}
	_, mounter, _ := findPrograms() // installUnits has found them
	paths := slices.Concat([]string{c.store.Config.Datadir, mounter, "/etc/resolv.conf"}, c.Submounts, programs)
	for _, bind := range c.AllBinds() {
		paths = append(paths, bind.Host)
	}
	for _, path := range paths {
		if err := c.store.Host.Share(path); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	if err := c.prepareNetwork(ctx, bus); err != nil {
		return err
	}
	return bus.Refresh(ctx, c.Unit())
}

func (c *Container) awaitBoot(ctx context.Context, watch *systemd.Watch, boot Boot) error {
	timeout := cmp.Or(boot.Timeout, c.store.Config.BootTimeout)
	deadline, patience := time.Now().Add(timeout), timeout
	if boot.Eager {
		patience = min(eagerAfter, timeout)
	}
	ended := func(u systemd.Unit) bool { return u.Down() || u.Sub == "auto-restart" }
	for {
		unit, err := watch.Within(ctx, patience, func(u systemd.Unit) bool { return u.Active == "active" || ended(u) })
		switch {
		case err != nil || unit.Active == "active":
			return err
		case ended(unit):
			return errors.New("its unit ended")
		case unit.Sub == "start-post": // it has booted, and its wait for an address has an end of its own
			continue
		}
		asking, cancel := context.WithTimeout(ctx, answerWithin)
		_, err = c.SystemState(asking)
		cancel()
		if err == nil {
			c.store.Notes.Warnf("%q is usable, but still booting; see what for: sdme exec %[1]s systemctl list-jobs", c.Name)
			return nil
		}
		if patience = min(time.Second, time.Until(deadline)); patience <= 0 {
			return fmt.Errorf("its systemd does not answer after %v", timeout)
		}
	}
}

func (c *Container) passOnWarnings() {
	if warnings, err := os.ReadFile(c.warningsFile()); err == nil {
		for line := range strings.SplitSeq(strings.TrimSpace(string(warnings)), "\n") {
			c.store.Notes.Warnf("%s", line)
		}
		_ = os.Remove(c.warningsFile()) // at worst they show again
	}
}

// Units lists the container's units on the host.
func (c *Container) Units() []string { return []string{c.Unit(), c.portsUnit()} }
