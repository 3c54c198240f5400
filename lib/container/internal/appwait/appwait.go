// Package appwait waits for a running container's apps to start, and explains why one did not.
package appwait

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/config"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/pid1"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// Apps is one container's apps.
type Apps struct {
	*spec.Spec
	Config *config.Config
	Host   *host.Host
	// OpenJournal opens the directory with the container's journal. It returns nil if there is none.
	OpenJournal func(context.Context) *os.File
}

// ErrAppFailed is wrapped by the error for a container that runs, with an app that does not.
var ErrAppFailed = errors.New("did not start")

// Await returns when each app has started. The error for one that fails has the end of its log.
func (c Apps) Await(ctx context.Context, timeout time.Duration) error {
	waiting := c.AppNames()
	if len(waiting) == 0 {
		return nil
	}
	timeout = cmp.Or(timeout, c.Config.BootTimeout)
	for began, asked := time.Now(), time.Now(); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		statuses := c.Statuses(ctx)
		if statuses == nil {
			return fmt.Errorf("%q stopped before its apps had started", c.Name)
		}
		if waiting = slices.DeleteFunc(waiting, func(n string) bool { return statuses[n].Started }); len(waiting) == 0 {
			return nil
		}
		for _, n := range waiting {
			if statuses[n].Problem != "" {
				return c.appFailure(ctx, n, statuses[n].Problem)
			}
		}
		if time.Since(began) > timeout {
			return c.appFailure(ctx, waiting[0], fmt.Sprintf("it is not up after %v (-t allows more)", timeout))
		}
		// An agent that never ran has written no status.
		if time.Since(asked) > time.Second {
			if asked = time.Now(); c.unitFailed(ctx, app.Unit(waiting[0])) {
				return c.appFailure(ctx, waiting[0], "its unit failed")
			}
		}
	}
	return context.Cause(ctx)
}

// Statuses returns the status of each app by name, or nil if the container is not running.
func (c Apps) Statuses(ctx context.Context) (statuses map[string]app.Status) {
	_ = pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) error {
		statuses = map[string]app.Status{}
		for _, n := range c.AppNames() {
			statuses[n] = app.ReadStatus(l.Root, n)
		}
		return nil
	})
	return statuses
}

func (c Apps) unitFailed(ctx context.Context, name string) (failed bool) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	// Without an answer, the unit does not count as failed.
	_ = pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) error {
		bus, err := l.Dial(ctx)
		if err != nil {
			return err
		}
		defer bus.Close()
		unit, err := bus.Unit(ctx, name)
		failed = unit.Active == "failed"
		return err
	})
	return failed
}

func (c Apps) appFailure(ctx context.Context, name, problem string) error {
	var log string
	// The agent logs the problem as its last line, and journald may not have stored that yet.
	for deadline := time.Now().Add(time.Second); !strings.Contains(log, problem) &&
		time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if dir := c.OpenJournal(ctx); dir != nil {
			cmd := exec.CommandContext(ctx, "journalctl", "--directory=/proc/self/fd/3", "--quiet", "--output=cat",
				"--all", "--lines=16", "--unit="+app.Unit(name))
			cmd.ExtraFiles = append(cmd.ExtraFiles, dir)
			out, _ := cmd.Output() // the error is still useful without the log
			log = string(out)
			dir.Close()
		}
	}
	lines := slices.DeleteFunc(strings.Split(log, "\n"), func(line string) bool {
		return strings.HasPrefix(line, "sdme-agent: ") || strings.Contains(line, app.Unit(name))
	})
	return fault.Errorf("the app %s of %q %w: %s%s", name, c.Name, ErrAppFailed, problem, text.Indented(lines)).
		Hint("the container is running; read more with: sdme logs %s --oci %s", c.Name, name)
}
