package container

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"sdme/lib/container/internal/private"
	"sdme/lib/container/internal/seed"
	"sdme/lib/datadir"
	"sdme/lib/distro"
	"sdme/lib/fault"
	"sdme/lib/layer"
	"sdme/lib/mount"
	"sdme/lib/spec"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// RootFilesystems names the root filesystems that the container needs. It works even if the state file
// is damaged, or is of a later format.
func (c *Container) RootFilesystems() []string {
	return append(c.needs("ROOTFS", text.List(c.Rootfs)), c.needs("OCI_BASE", text.List(c.AppBase))...)
}

// Images is like RootFilesystems, for the images that Kubernetes pods share.
func (c *Container) Images() []string { return c.needs("KUBE_IMAGES", c.KubeImages) }

func (c *Container) needs(key string, known []string) []string {
	if c.Unreadable == nil {
		return known
	}
	content, _ := text.ReadFile(c.statePath()) // a missing file counts as empty
	return state.Salvage(content, key, ',')
}

// OS returns the container's distribution. It reads the layers and not the running container, where a
// stuck mount could block it.
func (c *Container) OS() distro.Release {
	if c.Unreadable != nil {
		return distro.Release{}
	}
	if c.Run {
		return distro.Read(c.overlays().Apps("")[0].Lower)
	}
	if c.Disk != 0 { // mounting the disk would be too slow for a list
		return distro.Read(c.Base())
	}
	return distro.Read(c.Layers()[0].Upper(), c.Base())
}

// Files is the cache of the packed root filesystems and capped disks that this process has mounted.
func (s *Store) Files() *layer.Files { return &s.files }

func (s *Store) overlaysOf(settings *spec.Spec) layer.Stack {
	return layer.Stack{Spec: settings, Data: s.Data(), Files: &s.files}
}

func (c *Container) overlays() layer.Stack {
	overlays := c.store.overlaysOf(&c.Spec)
	overlays.Snapshot = c.snapshot
	return overlays
}

// Layers lists the container's overlays, parents first.
func (c *Container) Layers() []layer.Layer { return c.overlays().List() }

// Seed lists the overlays as they were before the container first ran.
func (c *Container) Seed() []layer.Layer { return c.overlays().Seed() }

// Base is the lower directory of the container's root.
func (c *Container) Base() string { return c.overlays().Base() }

// PrivatePaths lists the paths of the host that a clone does not see.
func (s *Store) PrivatePaths() ([]string, error) {
	mounts, err := mount.Visible()
	return layer.PrivatePaths(s.Config, mounts), err
}

// Damage says why the container cannot be used. It is nil if the container is intact.
func (c *Container) Damage() error {
	err := c.Unreadable
	if err == nil && c.snapshot == "" && datadir.Exists(filepath.Join(c.Dir(), restoringDir)) {
		return fault.Errorf("a snapshot of %q is being restored", c.Name).
			Hint("if that was interrupted, any sdme command finishes it")
	} else if err == nil {
		err = c.overlays().CheckPresent()
	}
	switch {
	case err == nil || errors.Is(err, state.ErrNewer):
		return err
	case c.removed():
		return c.errRemoved()
	}
	return fault.Errorf("%q is broken: %w", c.Name, err).Hint("repair that, or remove it: sdme rm %s", c.Name)
}

// CheckMountable is like Damage, but also fails if a packed root filesystem or the disk cannot be mounted.
func (c *Container) CheckMountable() error {
	if err := c.Damage(); err != nil {
		return err
	}
	return c.overlays().CheckMountable()
}

// MayHoldChanges reports whether removing the container could lose anything.
func (c *Container) MayHoldChanges(ctx context.Context) bool {
	return c.Unreadable != nil || c.overlays().MayHoldChanges(ctx)
}

// WithoutIdentity returns the edits that remove the container's identity, and the masks that sdme gave
// it, from a view of its files.
func (c *Container) WithoutIdentity(view *tree.Root) (tree.Edits, error) {
	return seed.RemoveIdentity(c.overlays(), c.Written(), view)
}

// WhyNotShown says why a sandbox does not show a working directory with all that is in it. It is empty if
// it does.
func (s *Store) WhyNotShown(dir string) (string, error) {
	mounts, err := mount.Visible()
	if err != nil {
		return "", err
	}
	if slices.ContainsFunc(layer.PrivatePaths(s.Config, mounts),
		func(own string) bool { return tree.Within(dir, own) }) {
		return "is sdme's own", nil
	}
	return private.WhyNotShown(dir, mounts), nil
}
