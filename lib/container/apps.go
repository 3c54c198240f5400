package container

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"sdme/lib/app"
	"sdme/lib/container/internal/appwait"
	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/tree"
)

const workloadFile = "apps.json"

// LoadWorkload reads the description of the container's apps.
func (c *Container) LoadWorkload() (w app.Workload, err error) {
	if len(c.AppNames()) == 0 {
		return w, nil
	}
	data, err := os.ReadFile(filepath.Join(c.Dir(), workloadFile))
	if err == nil {
		err = json.Unmarshal(data, &w)
	}
	if err == nil && !slices.EqualFunc(w.Apps, c.AppNames(), func(a app.App, n string) bool { return a.Name == n }) {
		err = errors.New("it has other apps than the state file")
	}
	if err != nil {
		return w, fmt.Errorf("cannot read the %s of %q: %w", workloadFile, c.Name, err)
	}
	return w, nil
}

// ChooseApp checks an app's name. Without one, it picks the only app that is not an init or a sidecar.
func (c *Container) ChooseApp(wanted string) (string, error) {
	names := c.AppNames()
	if slices.Contains(names, wanted) {
		return wanted, nil
	} else if len(names) == 0 {
		return "", fault.Errorf("%q has no app", c.Name).Hint("leave out --oci")
	} else if wanted != "" {
		return "", fault.Errorf("%q has no app named %q", c.Name, wanted).Hint("it has %s", text.And(names))
	}
	w, err := c.LoadWorkload()
	if err != nil {
		return "", err
	}
	if w.Apps = slices.DeleteFunc(w.Apps, func(a app.App) bool { return a.Role != "" }); len(w.Apps) == 1 {
		return w.Apps[0].Name, nil
	}
	return "", fault.Usagef("%q has the apps %s", c.Name, text.And(names)).Hint("name one: --oci APP")
}

// runtimeDir is the directory that package runtimedir fills.
func (c *Container) runtimeDir() string { return filepath.Join(c.Dir(), "runtime") }

// releaseApps starts the apps that are waiting for the container's address.
func (c *Container) releaseApps() error {
	if len(c.AppNames()) == 0 {
		return nil
	}
	root, err := tree.OpenRoot(c.runtimeDir())
	if err != nil {
		return err
	}
	defer root.Close()
	return root.WriteFile(filepath.Base(app.Online), nil, 0o644)
}

// ErrAppFailed is wrapped by the error for a container that is running, with an app that is not.
var ErrAppFailed = appwait.ErrAppFailed

func (c *Container) apps() appwait.Apps {
	return appwait.Apps{Spec: &c.Spec, Config: c.store.Config, Host: c.store.Host, OpenJournal: c.OpenJournal}
}

// AwaitApps returns when every app has started. The error for one that fails has the end of its log.
func (c *Container) AwaitApps(ctx context.Context, timeout time.Duration) error {
	if c.Run {
		return c.awaitMainApp(ctx, timeout)
	}
	return c.apps().Await(ctx, timeout)
}

// AppStatuses returns the status of each app by name, or nil if the container is not running.
func (c *Container) AppStatuses(ctx context.Context) map[string]app.Status {
	return c.apps().Statuses(ctx)
}
