package container

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"sdme/lib/app"
	"sdme/lib/applog"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/pid1"
	"sdme/lib/spec"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// Attach starts a container that sdme run has made, and connects to its agent. The app starts when
// the client has sent its call. The caller closes both results.
func (c *Container) Attach(ctx context.Context) (*app.Client, *pid1.Leader, error) {
	// A lock, unlike a file, cannot be left behind for a later start to find.
	held, err := c.store.locks().Wait(ctx, datadir.LockAttach, c.Name, lock.Exclusive)
	if err != nil {
		return nil, nil, err
	}
	defer held.Release()
	if err := c.Boot(ctx, Boot{}); err != nil {
		return nil, nil, err
	}
	leader, err := c.Leader(ctx)
	if err != nil {
		return nil, nil, err
	}
	// In a container that boots, the agent may still be starting.
	for deadline := time.Now().Add(c.store.Config.BootTimeout); ; time.Sleep(5 * time.Millisecond) {
		agent, err := app.Dial(leader.Root, app.AttachSocket(c.MainApp()))
		if err == nil {
			return agent, leader, nil
		} else if ctx.Err() != nil || time.Now().After(deadline) || leader.Field("Pid") == "" {
			leader.Close()
			return nil, nil, fault.Errorf("the agent of %q does not answer: %w", c.Name, err).
				Hint("see why: sdme logs %s --host", c.Name)
		}
	}
}

// markAttached tells the agent if a command is in Attach.
func (c *Container) markAttached() error {
	if !c.Run {
		return nil
	}
	held, err := c.store.locks().Try(datadir.LockAttach, c.Name, lock.Shared)
	if held.Release(); !errors.Is(err, lock.ErrBusy) {
		return nil
	}
	return os.WriteFile(filepath.Join(c.runtimeDir(), filepath.Base(app.Attached)), nil, 0o644)
}

// OpenAppLogs opens the layer that has the apps' logs. It returns their directory in that layer.
func (c *Container) OpenAppLogs() (root *tree.Root, dir string, err error) {
	holder, dir := layer.Holding(c.Layers(), applog.Dir)
	root, err = tree.OpenRoot(holder.Upper())
	return root, dir, err
}

// LastExit says how the main app last ended. It is nil if that has never started, or if there is none.
// For a run of a CronJob, it is the first failure among its apps, or else the end of the last one.
func (c *Container) LastExit() (exit *app.Exit) {
	if !c.Run && c.RunOf == "" {
		return nil
	}
	root, dir, err := c.OpenAppLogs()
	if err != nil {
		return nil
	}
	defer root.Close()
	for _, name := range c.AppNames() {
		content, _ := root.ReadFile(dir+"/"+filepath.Base(app.ExitFile(name)), 64<<10)
		if own := new(app.Exit); json.Unmarshal(content, own) == nil && (exit == nil || exit.Code == 0) {
			exit = own
		}
	}
	return exit
}

// awaitMainApp returns when the main app runs, or has ended already.
func (c *Container) awaitMainApp(ctx context.Context, timeout time.Duration) error {
	for deadline := time.Now().Add(cmp.Or(timeout, c.store.Config.BootTimeout)); ; time.Sleep(5 * time.Millisecond) {
		statuses := c.AppStatuses(ctx)
		switch status := statuses[c.MainApp()]; {
		case ctx.Err() != nil || status.Running:
			return context.Cause(ctx)
		case statuses == nil || status.Endings > 0:
			if exit := c.LastExit(); exit != nil && exit.Problem != "" {
				return fmt.Errorf("the app of %q %w: %s", c.Name, ErrAppFailed, exit.Problem)
			}
			return nil
		case time.Now().After(deadline):
			return fault.Errorf("the app of %q %w in time", c.Name, ErrAppFailed).Hint("see why: sdme logs %s --host",
				c.Name)
		}
	}
}

// AwaitStop returns when the container has stopped by itself.
func (c *Container) AwaitStop(ctx context.Context) error {
	bus, err := c.store.Host.Bus(ctx)
	if errors.Is(err, host.ErrDown) {
		return nil
	} else if err != nil {
		return err
	}
	watch := bus.Watch(c.Unit())
	defer watch.Close()
	_, err = watch.Until(ctx, func(u systemd.Unit) bool { return u.Down() || c.removed() })
	return err
}

// SetStoppedByUser keeps a container with the policy unless-stopped from starting with the host, or
// lets it again.
func (c *Container) SetStoppedByUser(ctx context.Context, stopped bool) error {
	if c.AppRestart != app.UnlessStopped || c.Enabled != stopped {
		return nil
	}
	return c.Update(ctx, func(s *spec.Spec) { s.Enabled = !stopped })
}
