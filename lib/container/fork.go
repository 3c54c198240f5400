package container

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"time"

	"sdme/lib/container/internal/seed"
	"sdme/lib/idmap"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// Fork creates a container that starts with this one's files and settings. It has its own identity,
// user IDs and volumes. It publishes no port, and is not enabled.
func (c *Container) Fork(ctx context.Context, newName string) (*Container, error) {
	return c.fork(ctx, newName, spec.Cron{})
}

func (c *Container) fork(ctx context.Context, newName string, cron spec.Cron) (*Container, error) {
	held, err := c.Lock(ctx, lock.Shared)
	if err != nil {
		return nil, err
	}
	defer held.Release()
	if err := c.CheckMountable(); err != nil {
		return nil, err
	}
	s := c.Spec
	if s.Workload, err = c.LoadWorkload(); err != nil {
		return nil, err
	}
	s.Name, s.Ports, s.Aliases, s.KubeHash, s.Cron = newName, nil, nil, "", cron
	s.Enabled, s.Ephemeral, s.Owner, s.Replaces = false, false, "", ""
	s.ExtraIDBlocks = s.IDs.Count/idmap.Block - 1
	s.IDs, s.Chown, s.Detached = idmap.Range{}, false, false
	if s.Try && s.Userns { // it gets as wide a range as its parent did
		s.Userns, s.PreferUserns = false, true
	}
	s.Binds = slices.DeleteFunc(slices.Clone(s.Binds), c.isOwnVolume)
	s.KeepVolumes = len(s.Binds) < len(c.Binds)
	return c.store.create(ctx, s, c)
}

// isOwnVolume reports whether a bind is of a volume that sdme made for the container's app.
func (c *Container) isOwnVolume(bind spec.Bind) bool {
	return (c.App != "" || c.Run) && tree.Within(bind.Host, c.store.Data().Volumes(c.Name))
}

// inheritLayers fills dir, which becomes the directory of a fork, from its parent.
func (c *Container) inheritLayers(ctx context.Context, dir string, parent *Container) error {
	thaw, err := parent.Freeze(ctx)
	if err != nil {
		return err
	}
	defer thaw()
	var how layer.Copy
	if parent.Chown {
		how.IDs = parent.IDs
	}
	identify := func(layers []layer.Layer) error { return seed.ChangeIdentity(layers, &parent.Spec, &c.Spec) }
	if err := c.copyLayers(ctx, parent, dir, how, identify); err != nil {
		return err
	}
	seedDir := filepath.Join(dir, layer.SeedDir)
	if err := (layer.Copy{}).CopyUppers(ctx, parent.Seed(), c.overlays().In(seedDir)); err != nil {
		return err
	}
	if err := identify(c.overlays().In(seedDir)); err != nil {
		return err
	}
	return os.Chtimes(seedDir, time.Time{}, parent.Began())
}

// copyLayers gives this container the writable layers and records of another handle, in dir. It passes
// the new layers to edit, unless that is nil.
func (c *Container) copyLayers(
	ctx context.Context, from *Container, dir string, how layer.Copy, edit func([]layer.Layer) error,
) (err error) {
	fill := func(top string) error {
		if err := how.CopyUppers(ctx, from.Layers(), c.overlays().In(top)); err != nil || edit == nil {
			return err
		}
		return edit(c.overlays().In(top))
	}
	if c.Disk == 0 {
		err = fill(dir)
	} else {
		_, err = c.overlays().CreateDisk(ctx, dir, fill)
	}
	if err != nil {
		return err
	}
	return from.copyRecords(ctx, dir)
}
