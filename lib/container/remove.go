package container

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"sdme/lib/lock"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Remove stops the container and deletes it, however damaged it is.
func (c *Container) Remove(ctx context.Context) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if errors.Is(err, lock.ErrBusy) || errors.Is(err, ErrNotFound) || ctx.Err() != nil {
		return errors.Join(err, context.Cause(ctx))
	}
	defer held.Release() // on a full disk there may be no lock to be had
	// A clean shutdown matters only to data that outlives the container.
	how := Kill
	if c.Unreadable != nil || slices.ContainsFunc(c.Binds, func(b Bind) bool { return !b.ReadOnly }) {
		how = Terminate
	}
	if err := c.Stop(ctx, how); err != nil {
		return err
	}
	return c.erase()
}

func (c *Container) erase() error {
	if err := c.removeUnits(); err != nil {
		return err
	}
	// This marks the folder as worthless in the same step that ends the container.
	_ = os.Rename(c.statePath(), filepath.Join(c.Dir(), pendingState)) // either may be gone
	if err := txn.Discard(c.Dir()); err != nil {
		return err
	}
	return tree.RemoveAll(c.statePath())
}
