package container

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"maps"
	"path/filepath"

	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/tree"
)

// MayHoldChanges reports whether removing the container could lose anything. It is false only if
// each writable layer is gone, or is exactly as it was created. It works without the container's
// base, and so counts what a boot writes as a change.
func (c *Container) MayHoldChanges(ctx context.Context) bool {
	if c.Unreadable != nil || exists(c.diskPath()) {
		return true
	}
	storage, _ := filepath.Glob(filepath.Join(c.Dir(), "storage", "*", "*"))
	seed := c.Seed()
	for i, layer := range c.layersIn(c.Dir()) {
		if !exists(layer.Upper()) {
			continue
		}
		original, err1 := describeTree(ctx, seed[i].Upper(), 1<<20)
		now, err2 := describeTree(ctx, layer.Upper(), len(original))
		if err1 != nil || err2 != nil || !maps.Equal(original, now) {
			return true
		}
	}
	return len(storage) > 0
}

// describeTree maps each path in a tree to a description of all but its time. It fails for a tree
// of more than limit entries.
func describeTree(ctx context.Context, dir string, limit int) (map[string]string, error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	entries := map[string]string{}
	return entries, tree.Walker{Verbatim: true}.Walk(ctx, root, "/", "/", func(e *tree.Entry, content io.Reader) error {
		if len(entries) == limit {
			return fs.ErrInvalid
		}
		sum := fnv.New128a()
		if content != nil {
			if _, err := io.Copy(sum, io.LimitReader(content, 64<<20)); err != nil {
				return err
			}
		}
		entries[e.Path] = fmt.Sprint(e.Mode, e.UID, e.GID, e.Size, e.Target, e.Device, e.Xattrs, sum.Sum(nil))
		return nil
	})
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
