package container

import (
	"context"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/size"
	"sdme/lib/spec"
)

// SetLimits replaces all limits except the disk size. They take effect at once if the container is
// running.
func (c *Container) SetLimits(ctx context.Context, limits spec.Limits) error {
	if err := limits.Check(); err != nil {
		return fault.Usagef("%w", err)
	}
	if err := c.Update(ctx, func(s *spec.Spec) {
		s.Memory, s.CPUs, s.CPUWeight = limits.Memory, limits.CPUs,
			limits.CPUWeight
	}); err != nil {
		return err
	}
	return c.units().ApplyLimits(ctx)
}

// DiskUsed returns the bytes used on the container's capped disk, or nil if it has none.
func (c *Container) DiskUsed(ctx context.Context) *int64 {
	if c.Disk == 0 {
		return nil
	}
	if root := c.openMounted(ctx); root != nil {
		defer root.Close()
		if fs := new(unix.Statfs_t); unix.Statfs(root.Path(), fs) == nil {
			return new(int64(fs.Blocks-fs.Bfree) * fs.Bsize)
		}
	}
	if _, used, err := c.overlays().DiskSizes(); err == nil {
		return new(int64(used))
	}
	return nil
}

// GrowDisk raises the disk's size. That takes effect at once if the kernel allows it.
func (c *Container) GrowDisk(ctx context.Context, to size.Bytes) error {
	switch {
	case c.Unreadable != nil:
		return c.Damage()
	case c.Disk == 0:
		return fault.Errorf("%q has no disk of its own to grow", c.Name).
			Hint("that is chosen when it is made: sdme create --disk SIZE")
	case to < c.Disk:
		return fault.Errorf("the disk of %q has %s, and cannot shrink", c.Name, c.Disk).
			Hint("commit it, and make a new container from that")
	}
	if err := (&spec.Limits{Disk: to}).Check(); err != nil {
		return fault.Usagef("%w", err)
	}
	if err := c.Update(ctx, func(s *spec.Spec) { s.Disk = max(s.Disk, to) }); err != nil {
		return err
	}
	return c.overlays().FitDisk(ctx, c.store.Notes)
}
