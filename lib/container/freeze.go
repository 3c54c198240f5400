package container

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"sdme/lib/container/internal/freezer"
	"sdme/lib/datadir"
	"sdme/lib/lock"
)

// Freeze keeps the container's layers from changing until thaw is called, or this process ends.
// A running container is paused, and a stopped one cannot start. thaw may be called more than once.
func (c *Container) Freeze(ctx context.Context) (thaw func(), err error) {
	var held lock.Set
	resume := func() {}
	thaw = sync.OnceFunc(func() {
		resume()
		held.Release()
	})
	if err = held.Add(c.Lock(ctx, lock.Shared)); err == nil {
		err = c.CheckMountable()
	}
	if err == nil && c.snapshot == "" {
		if err = held.Add(c.store.locks().Take(ctx, datadir.LockLayers, c.Name, lock.Exclusive)); err == nil {
			resume, err = c.pause(ctx)
		}
	}
	if err != nil {
		held.Release()
		return nil, err
	}
	return thaw, nil
}

func (c *Container) pause(ctx context.Context) (resume func(), err error) {
	root := c.openMounted(ctx)
	if root == nil {
		return func() {}, nil
	}
	root.Close()
	resume, err = freezer.Freeze(ctx, c.store.Host.Path("/sys/fs/cgroup/machine.slice/"+c.Unit()))
	if errors.Is(err, fs.ErrNotExist) {
		if status, failed := c.Status(ctx); failed == nil && !status.Up() {
			return func() {}, nil // it has just stopped
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot freeze %q, so stop it first: %w", c.Name, err)
	}
	return resume, nil
}
