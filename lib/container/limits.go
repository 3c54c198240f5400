package container

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/app"
	"sdme/lib/config"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/size"
	"sdme/lib/state"
	"sdme/lib/systemd"
	"sdme/lib/tree"
	"sdme/lib/unitfile"
)

// Limits is what a container may use. Zero is no limit.
type Limits struct {
	Memory    size.Bytes
	CPUs      CPUs
	CPUWeight int
	// Disk puts the upper layers on an image of this size.
	Disk size.Bytes
}

// CPUs is a number of processors, which need not be whole.
type CPUs float64

func (c CPUs) String() string { return strconv.FormatFloat(float64(c), 'f', -1, 64) }

// ParseCPUs reads a number such as 0.5.
func ParseCPUs(s string) (CPUs, error) {
	if n, err := strconv.ParseFloat(s, 64); err == nil && n >= 0.01 && n <= 1<<16 {
		return CPUs(n), nil
	}
	return 0, fmt.Errorf("%q is not a number of CPUs, such as 0.5 or 2", s)
}

func (l *Limits) fields() []state.Field {
	return []state.Field{
		state.Value("MEMORY", &l.Memory, size.Parse, size.Bytes.String),
		state.Value("CPUS", &l.CPUs, ParseCPUs, CPUs.String),
		state.Int("CPU_WEIGHT", &l.CPUWeight),
		state.Value("DISK", &l.Disk, size.Parse, size.Bytes.String),
	}
}

// Spell gives each limit as it is typed, or empty.
func (l *Limits) Spell() (memory, cpus, weight, disk string) {
	f := state.File{}
	f.Store(l.fields()...)
	return f["MEMORY"], f["CPUS"], f["CPU_WEIGHT"], f["DISK"]
}

func (l *Limits) check() error {
	if l.Memory != 0 && l.Memory < 16*size.MiB {
		return fmt.Errorf("no systemd boots in %s of memory; give at least 16M", l.Memory.Human())
	} else if l.Disk != 0 && (l.Disk < minDisk || l.Disk >= 16*size.TiB) {
		return fmt.Errorf("a disk of %s is not from %s to below 16T", l.Disk.Human(), minDisk)
	} else if l.CPUWeight < 0 || l.CPUWeight > 10000 {
		return fmt.Errorf("the CPU weight %d is not from 1 to 10000", l.CPUWeight)
	}
	return nil
}

// limitsDropIn renders limits.conf.
func (l *Limits) limitsDropIn() string {
	var f unitfile.File
	f.Comment("Written by sdme. Change it with: sdme set")
	f.Section("Service")
	if l.Memory != 0 {
		f.Set("MemoryMax", int64(l.Memory))
		f.Set("MemorySwapMax", 0) // or the limit would only be where swapping starts
	}
	if l.CPUs != 0 {
		f.Set("CPUQuota", fmt.Sprintf("%.2f%%", l.CPUs*100))
	}
	if l.CPUWeight != 0 {
		f.Set("CPUWeight", l.CPUWeight)
	}
	return f.String()
}

// warnOfLimits names each limit that the host has no cgroup controller for.
func (c *Container) warnOfLimits(apps ...app.App) {
	available, _ := os.ReadFile(c.store.Host.Path("/sys/fs/cgroup/cgroup.controllers")) // no file, no controllers
	for _, limit := range []struct {
		set              bool
		name, controller string
	}{
		{c.Memory != 0, "--memory", "memory"}, {c.CPUs != 0, "--cpus", "cpu"}, {c.CPUWeight != 0, "--cpu-weight", "cpu"},
		{slices.ContainsFunc(apps, func(a app.App) bool { return a.Memory != 0 }), "limits.memory", "memory"},
		{slices.ContainsFunc(apps, func(a app.App) bool { return a.MilliCPUs != 0 }), "limits.cpu", "cpu"},
		{c.store.Config.TasksMax != config.Default().TasksMax, "tasks_max", "pids"},
	} {
		if limit.set && !slices.Contains(strings.Fields(string(available)), limit.controller) {
			c.store.Notes.Warnf("%s is NOT enforced for %q: this host's cgroup v2 has no %s controller", limit.name, c.Name, limit.controller)
		}
	}
}

// SetLimits replaces all of the limits but the disk's, at once if the container runs.
func (c *Container) SetLimits(ctx context.Context, limits Limits) error {
	if err := limits.check(); err != nil {
		return fault.Usagef("%w", err)
	}
	if err := c.Update(ctx, func(s *Spec) { s.Memory, s.CPUs, s.CPUWeight = limits.Memory, limits.CPUs, limits.CPUWeight }); err != nil {
		return err
	}
	bus, err := c.store.Host.Bus(ctx)
	if errors.Is(err, host.ErrDown) {
		return nil
	} else if err != nil {
		return err
	}
	c.warnOfLimits()
	if unit, err := bus.Unit(ctx, c.Unit()); err != nil || unit.Down() {
		return err
	}
	// A reload would not bring them to the cgroup. This does, and also writes files
	// that would outlast the container, and that limits.conf makes needless.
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
	err = bus.SetProperties(ctx, c.Unit(), settings)
	dir := c.store.Host.Path("/run/systemd/system.control/" + c.Unit() + ".d")
	for _, name := range []string{"MemoryMax", "MemorySwapMax", "CPUQuota", "CPUWeight"} {
		err = errors.Join(err, tree.RemoveAll(dir+"/50-"+name+".conf"))
	}
	_ = os.Remove(dir) // it stays if the user has set more
	if err == nil {
		_, err = bus.SystemState(ctx) // systemd answers once it has applied them
	}
	return err
}
