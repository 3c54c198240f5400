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

	"sdme/lib/app"
	"sdme/lib/container/internal/devices"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/container/internal/runtimedir"
	"sdme/lib/container/internal/units"
	"sdme/lib/fault"
	"sdme/lib/gateway"
	"sdme/lib/lock"
	"sdme/lib/spec"
	"sdme/lib/systemd"
)

// ErrNoBoot is wrapped by the error for a container that was started but never came up.
var ErrNoBoot = errors.New("did not boot")

// Boot says how long Start waits.
type Boot struct {
	// Timeout is when Start gives up on a container whose bus is not up. Zero
	// means the configured time.
	Timeout time.Duration
	// Eager is for a user who is waiting for a shell. After a few seconds, a container that answers on
	// its bus counts as started, even if it is still booting.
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

// Boot is like Start, but does not wait for the apps. If the container does not come up, it is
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
	switch {
	case err != nil || statusOf(unit) == Running:
		return err
	case statusOf(unit) == Starting: // whoever started it deals with a failure
		return c.awaitBoot(ctx, watch, boot)
	}
	began := time.Now()
	workload, err := c.checkBootable()
	if err != nil {
		return err
	}
	c.units().WarnOfLimits(workload.Apps...)
	c.warnOfNewMounts()
	if err := c.prepareHost(ctx, bus, workload); err != nil {
		return err
	}
	c.store.Notes.Debugf("starting %s", c.Unit())
	if err = bus.StartFresh(ctx, c.Unit()); err == nil {
		err = c.awaitBoot(ctx, watch, boot)
	}
	if err == nil && c.HasGateway() && !c.Nested { // a nested container that is still booting has none yet
		err = c.gateway().Check(ctx)
		// its app has ended, and with it the gateway
		if status, _ := c.Status(ctx); c.stopsItself() && status != Running {
			err = nil
		}
	}
	if err != nil {
		return c.abandonBoot(ctx, bus, began, err)
	}
	c.store.Notes.Debugf("%s is up after %v", c.Name, time.Since(began).Round(time.Millisecond))
	return nil
}

// checkBootable finds what would make the unit fail, while there is still a user to tell. It
// returns the container's apps.
func (c *Container) checkBootable() (workload app.Workload, err error) {
	if err := checkBinds(c.Binds); err != nil {
		return workload, err
	}
	if _, err := devices.Allowed(c.Devices); err != nil {
		return workload, err
	}
	if err := CheckProfile(c.AppArmorProfile); err != nil {
		return workload, err
	}
	if c.units().AreForeign() {
		return workload, fault.Errorf("%s belongs to a container in another data directory", c.Unit()).
			Hint("remove one of the two")
	}
	if workload, err = c.LoadWorkload(); err != nil {
		return workload, err
	}
	for _, a := range workload.Apps {
		if err := CheckProfile(a.AppArmorProfile); err != nil {
			return workload, err
		}
	}
	return workload, nil
}

// CheckRestartable finds what would keep a running container from starting again after a stop.
func (c *Container) CheckRestartable(ctx context.Context) error {
	if err := c.Damage(); err != nil {
		return err
	}
	workload, err := c.checkBootable()
	if err != nil {
		return err
	}
	if _, err := runtimedir.Helpers(workload); err != nil {
		return err
	}
	if _, _, err := units.FindBinaries(); err != nil {
		return err
	}
	if _, err := gateway.FindTool(); err != nil && c.HasGateway() {
		return err
	}
	return c.network().CheckRestartable(ctx, c.portsSocket())
}

// prepareHost brings the disk, the unit files and the network up to date with the Spec.
func (c *Container) prepareHost(ctx context.Context, bus *systemd.Conn, workload app.Workload) error {
	helpers, err := runtimedir.Helpers(workload)
	if err != nil {
		return err
	}
	if err := c.overlays().FitDisk(ctx, c.store.Notes); err != nil {
		return err
	}
	if err := c.installUnits(); err != nil {
		return err
	}
	if err := c.shareWithManager(helpers); err != nil {
		return err
	}
	return c.network().Prepare(ctx, bus)
}

// shareWithManager makes every path that the unit uses visible to the service manager.
func (c *Container) shareWithManager(helpers []string) error {
	if c.HasGateway() {
		if _, err := gateway.Share(c.store.Host); err != nil {
			return err
		}
	}
	_, mounter, _ := units.FindBinaries() // installUnits has found them
	paths := slices.Concat([]string{c.store.Config.Datadir, mounter, "/etc/resolv.conf"}, c.Submounts, helpers)
	for _, bind := range c.AllBinds() {
		paths = append(paths, bind.Host)
	}
	for _, path := range paths {
		if err := c.store.Host.Share(path); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}

// abandonBoot stops a container that did not come up, and adds the end of its log to the error.
func (c *Container) abandonBoot(ctx context.Context, bus *systemd.Conn, began time.Time, err error) error {
	background := context.WithoutCancel(ctx)
	if unit, _ := bus.Unit(background, c.Unit()); !unit.Down() {
		err = errors.Join(err, c.Stop(background, Kill))
	}
	if ctx.Err() != nil {
		return err
	}
	return fault.Errorf("%q %w: %w%s", c.Name, ErrNoBoot, err, c.store.Host.LogTail(ctx, began, c.Units()...)).
		Hint("it is stopped; read more with: sdme logs %s --host", c.Name)
}

func (c *Container) awaitBoot(ctx context.Context, watch *systemd.Watch, boot Boot) error {
	defer c.passOnWarnings()
	timeout := cmp.Or(boot.Timeout, c.store.Config.BootTimeout)
	deadline, wait := time.Now().Add(timeout), timeout
	if boot.Eager {
		wait = min(eagerAfter, timeout)
	}
	ended := func(u systemd.Unit) bool { return u.Down() || u.Sub == "auto-restart" }
	for {
		unit, err := watch.Within(ctx, wait, func(u systemd.Unit) bool { return u.Active == "active" || ended(u) })
		switch {
		case err != nil || unit.Active == "active" || c.stopsItself() && unit.Down() && unit.Active != "failed":
			return err
		case ended(unit):
			return errors.New("its unit ended")
		case unit.Sub == "start-post": // it has booted, and the wait for its address has its own timeout
			continue
		}
		asking, cancel := context.WithTimeout(ctx, answerWithin)
		_, err = c.SystemState(asking)
		cancel()
		if err == nil {
			c.store.Notes.Warnf("%q is usable, but still booting; see what for: sdme exec %[1]s systemctl list-jobs",
				c.Name)
			return nil
		}
		if wait = min(time.Second, time.Until(deadline)); wait <= 0 {
			return fmt.Errorf("its systemd does not answer after %v", timeout)
		}
	}
}

// stopsItself reports whether the container stops when its apps have ended, which may be at once.
func (c *Container) stopsItself() bool { return c.Run || c.RunOf != "" }

func (c *Container) passOnWarnings() {
	if warnings, err := os.ReadFile(c.warningsFile()); err == nil {
		for line := range strings.SplitSeq(strings.TrimSpace(string(warnings)), "\n") {
			c.store.Notes.Warnf("%s", line)
		}
		_ = os.Remove(c.warningsFile()) // at worst they show again
	}
}

// Units lists the container's units on the host.
func (c *Container) Units() []string {
	return []string{c.Unit(), nspawn.PortsUnit(&c.Spec), gateway.Unit(c.Name)}
}

// CheckProfile refuses an AppArmor profile that is not loaded. Where AppArmor is off, systemd would
// silently start the container without it.
func CheckProfile(profile string) error {
	if profile == "" {
		return nil
	}
	loaded, err := os.ReadFile("/sys/kernel/security/apparmor/profiles")
	if strings.Contains("\n"+string(loaded), "\n"+profile+" (") {
		return nil
	}
	problem := fault.Errorf("the AppArmor profile %s is not loaded", profile)
	if err != nil {
		problem = fault.Errorf("%w, and AppArmor is not enabled in this kernel", problem)
	}
	if profile != spec.DefaultProfile {
		return problem.Hint("load it: apparmor_parser -r FILE")
	}
	return problem.Hint("sdme config apparmor-profile > /etc/apparmor.d/sdme-default && apparmor_parser -r " +
		"/etc/apparmor.d/sdme-default")
}
