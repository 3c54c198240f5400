package container

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Remove stops the container and deletes it, however damaged it is.
func (c *Container) Remove(ctx context.Context) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if errors.Is(err, lock.ErrNoRoom) {
		err = c.CheckCurrent()
	}
	if err != nil {
		return err
	}
	defer held.Release()
	return c.removeLocked(ctx)
}

// modeForDiscarding is how to stop a container whose layers are about to be deleted. A clean shutdown
// matters only to data that outlives those.
func (c *Container) modeForDiscarding() StopMode {
	if c.Unreadable != nil || slices.ContainsFunc(c.Binds, func(b spec.Bind) bool { return !b.ReadOnly }) {
		return Terminate
	}
	return Kill
}

func (c *Container) removeLocked(ctx context.Context) error {
	if err := c.Stop(ctx, c.modeForDiscarding()); err != nil {
		return err
	}
	if err := c.erase(); err != nil {
		return err
	}
	if bus, err := c.store.Host.Bus(ctx); err == nil && !c.units().AreForeign() {
		_ = bus.Forget(ctx, c.Unit()) // at worst a dead unit is listed until the next reload
	}
	return nil
}

func (c *Container) erase() error {
	if err := c.units().Remove(); err != nil {
		return err
	}
	// This one rename both ends the container and marks its directory as safe to delete.
	// The file or the directory may be missing.
	_ = os.Rename(c.statePath(), filepath.Join(c.Dir(), datadir.PendingState))
	if err := txn.Discard(c.Dir()); err != nil {
		return err
	}
	return tree.RemoveAll(c.statePath())
}

// Sweep finishes what a killed create or rm left half done, and lists the directories that it removes.
func (s *Store) Sweep(ctx context.Context) (removed []string, err error) {
	for _, dir := range s.Unfinished() {
		c := &Container{store: s, Spec: spec.Spec{Name: filepath.Base(dir)}}
		held, busy := s.locks().Try(datadir.LockContainer, c.Name, lock.Exclusive)
		if busy == nil && !s.Data().HasContainer(c.Name) && ctx.Err() == nil {
			removed, err = append(removed, dir), errors.Join(err, c.erase())
		}
		held.Release()
	}
	return removed, err
}

// Unfinished lists the directories of containers whose creation or removal is in progress, or was
// interrupted.
func (s *Store) Unfinished() (dirs []string) {
	names, _ := name.InDirectory(s.Data().Path("containers")) // a missing directory counts as empty
	for _, n := range slices.DeleteFunc(names, s.Data().HasContainer) {
		dirs = append(dirs, s.Data().Path("containers", n))
	}
	return dirs
}

// RemoveIfWorthless removes the container if it is still broken and stopped, and holds no changes.
func (c *Container) RemoveIfWorthless(ctx context.Context) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if errors.Is(err, lock.ErrNoRoom) {
		err = c.CheckCurrent()
	}
	if err != nil {
		return err
	}
	defer held.Release()
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	if status.Up() || c.Damage() == nil || c.MayHoldChanges(ctx) {
		return fault.Errorf("%q changed while this command ran, so it is kept", c.Name).Hint("see: sdme ps")
	}
	return c.removeLocked(ctx)
}
