package container

import (
	"context"
	"errors"
	"strings"

	"sdme/lib/host"
	"sdme/lib/pid1"
	"sdme/lib/systemd"
)

// Status is the state of a container according to the host's systemd.
type Status string

// These are the statuses. A container that has never run is Stopped.
const (
	Running  Status = "running"
	Starting Status = "starting"
	Stopping Status = "stopping"
	Stopped  Status = "stopped"
	Failed   Status = "failed"
)

// Up reports whether the container has processes, or is about to.
func (s Status) Up() bool { return s != Stopped && s != Failed }

func statusOf(unit systemd.Unit) Status {
	switch {
	case unit.Active == "active" || unit.Active == "reloading":
		return Running
	case unit.Active == "deactivating":
		return Stopping
	case unit.Active == "activating" || unit.JobType == "start":
		return Starting
	case unit.Active == "failed":
		return Failed
	}
	return Stopped
}

// Statuses queries the host's systemd once, and returns a function that gives any container's status.
func (s *Store) Statuses(ctx context.Context) (func(name string) Status, error) {
	units := map[string]systemd.Unit{}
	lookup := func(name string) Status { return statusOf(units[name]) }
	bus, err := s.Host.Bus(ctx)
	if errors.Is(err, host.ErrDown) {
		return lookup, nil
	} else if err != nil {
		return nil, err
	}
	loaded, err := bus.Units(ctx, "sdme@*.service")
	for _, unit := range loaded {
		units[strings.TrimSuffix(strings.TrimPrefix(unit.Name, "sdme@"), ".service")] = unit
	}
	return lookup, err
}

// Status queries the host's systemd about this container.
func (c *Container) Status(ctx context.Context) (Status, error) {
	bus, err := c.store.Host.Bus(ctx)
	if errors.Is(err, host.ErrDown) {
		return Stopped, nil
	} else if err != nil {
		return "", err
	}
	unit, err := bus.Unit(ctx, c.Unit())
	return statusOf(unit), err
}

// Up lists the containers that have processes.
func (s *Store) Up(ctx context.Context) ([]string, error) {
	status, err := s.Statuses(ctx)
	if err != nil {
		return nil, err
	}
	names, err := s.Names()
	var up []string
	for _, name := range names {
		if status(name).Up() {
			up = append(up, name)
		}
	}
	return up, err
}

// SystemState returns the state of the container's own systemd, such as running or degraded.
func (c *Container) SystemState(ctx context.Context) (string, error) {
	leader, err := c.Leader(ctx)
	if err != nil {
		return "", err
	}
	defer leader.Close()
	return leader.SystemState(ctx)
}

// Leader finds the container's PID 1.
func (c *Container) Leader(ctx context.Context) (*pid1.Leader, error) {
	return pid1.Find(ctx, c.store.Host, c.Name)
}
