package units

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/config"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/host"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// WarnOfLimits warns about each limit that the host has no cgroup controller for.
func (c Installer) WarnOfLimits(apps ...app.App) {
	available, _ := os.ReadFile(c.Host.Path("/sys/fs/cgroup/cgroup.controllers")) // a missing file counts as empty
	for _, limit := range []struct {
		set              bool
		name, controller string
	}{
		{c.Memory != 0, "--memory", "memory"}, {c.CPUs != 0, "--cpus", "cpu"},
		{c.CPUWeight != 0, "--cpu-weight", "cpu"},
		{slices.ContainsFunc(apps, func(a app.App) bool { return a.Memory != 0 }), "limits.memory", "memory"},
		{slices.ContainsFunc(apps, func(a app.App) bool { return a.MilliCPUs != 0 }), "limits.cpu", "cpu"},
		{c.Config.TasksMax != config.Default().TasksMax, "tasks_max", "pids"},
	} {
		if limit.set && !slices.Contains(strings.Fields(string(available)), limit.controller) {
			c.Notes.Warnf("%s is NOT enforced for %q: this host's cgroup v2 has no %s controller", limit.name, c.Name,
				limit.controller)
		}
	}
}

// ApplyLimits sets the limits on the unit, if it is running.
func (c Installer) ApplyLimits(ctx context.Context) error {
	bus, err := c.Host.Bus(ctx)
	if errors.Is(err, host.ErrDown) {
		return nil
	} else if err != nil {
		return err
	}
	c.WarnOfLimits()
	if unit, err := bus.Unit(ctx, nspawn.Unit(c.Name)); err != nil || unit.Down() {
		return err
	}
	// A daemon-reload would not apply the limits to the cgroup. SetProperties does, but it also writes
	// drop-ins that would outlast the container. limits.conf has the same values, so they are removed.
	orNone := func(set bool, value float64) uint64 {
		if set {
			return uint64(value)
		}
		return math.MaxUint64
	}
	settings := []systemd.Property{
		systemd.Set("MemoryMax", orNone(c.Memory != 0, float64(c.Memory))),
		systemd.Set("MemorySwapMax", orNone(c.Memory != 0, 0)),
		systemd.Set("CPUQuotaPerSecUSec", orNone(c.CPUs != 0, math.Round(float64(c.CPUs)*1e6))),
		systemd.Set("CPUWeight", orNone(c.CPUWeight != 0, float64(c.CPUWeight))),
	}
	err = bus.SetProperties(ctx, nspawn.Unit(c.Name), settings)
	dir := c.Host.Path("/run/systemd/system.control/" + nspawn.Unit(c.Name) + ".d")
	for _, name := range []string{"MemoryMax", "MemorySwapMax", "CPUQuota", "CPUWeight"} {
		err = errors.Join(err, tree.RemoveAll(dir+"/50-"+name+".conf"))
	}
	_ = os.Remove(dir) // it stays if the user has set other properties
	if err == nil {
		_, err = bus.SystemState(ctx) // systemd answers once it has applied them
	}
	return err
}
