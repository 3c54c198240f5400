package container

import (
	"context"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/tree"
)

// View gives access to a container's files, whether or not it is running. While it is open, the
// container cannot be removed, and a start waits. Its files have the host's IDs as owners, which
// Container.IDs maps back.
type View struct {
	*tree.Root
	// Live says that the container is running, and may change them meanwhile.
	Live bool

	detached *os.File
	locks    []*lock.Lock
	bases    func()
}

// Close releases the view.
func (v *View) Close() {
	if v.Root != nil {
		v.Root.Close()
	}
	v.detached.Close()
	v.bases()
	for _, held := range v.locks {
		held.Release()
	}
}

// lockBases keeps the container's root filesystems from being written to.
func (c *Container) lockBases(ctx context.Context) (release func(), err error) {
	held := make([]*lock.Lock, len(c.RootFilesystems()))
	release = func() {
		for _, l := range held {
			l.Release()
		}
	}
	for i, fs := range c.RootFilesystems() {
		if held[i], err = c.store.locks().Wait(ctx, datadir.LockRootfs, fs, lock.Shared); err != nil {
			release()
			break
		}
	}
	return release, err
}

// View opens the container's overlays, without the mounts inside the container. The overlays of a
// stopped container are mounted where no other process can see them.
func (c *Container) View(ctx context.Context, writable bool) (*View, error) {
	return c.view(ctx, writable, nil)
}

func (c *Container) view(ctx context.Context, writable bool, more func(*tree.Root) error) (*View, error) {
	if writable && c.snapshot != "" {
		return nil, fault.Errorf("%s is a snapshot, which never changes", c.FullName()).
			Hint("make a container from it: sdme fork %s NAME", c.FullName())
	}
	v := &View{bases: func() {}}
	hold := func(held *lock.Lock, err error) error {
		v.locks = append(v.locks, held)
		return err
	}
	err := hold(c.Lock(ctx, lock.Shared))
	if err == nil {
		err = c.Damage()
	}
	if err == nil {
		v.bases, err = c.lockBases(ctx)
	}
	// An existing mount can be shared. Creating one needs the exclusive lock.
	for _, mode := range []lock.Mode{lock.Shared, lock.Exclusive} {
		if err == nil {
			err = hold(c.store.locks().Wait(ctx, datadir.LockLayers, c.Name, mode))
		}
		if err != nil {
			break
		}
		if v.Root = c.openMounted(ctx); v.Root != nil {
			v.Live = true
			return v, nil
		} else if mode == lock.Shared {
			v.locks[len(v.locks)-1].Release()
		}
	}
	if err == nil {
		var warnings []string
		v.detached, warnings, err = c.overlays().View(!writable, more)
		for _, warning := range warnings {
			c.store.Notes.Warnf("%s", warning)
		}
	}
	if err == nil {
		v.Root, err = tree.OpenRoot(tree.FDPath(v.detached))
	}
	if err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

// openMounted opens the root that the container's unit has mounted, if it has.
func (c *Container) openMounted(ctx context.Context) *tree.Root {
	h := c.store.Host
	if c.snapshot != "" || h.Attach(ctx) != nil {
		return nil
	}
	root, err := tree.OpenRoot(h.Path(h.Inside(c.overlays().Merged())))
	if err != nil {
		return nil
	}
	var fs unix.Statfs_t
	if unix.Statfs(root.Path(), &fs) != nil || fs.Type != unix.OVERLAYFS_SUPER_MAGIC {
		root.Close()
		return nil
	}
	return root
}
