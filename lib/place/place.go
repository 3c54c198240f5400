// Package place opens what users write as PATH, NAME:/path or fs:NAME:/path.
package place

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/rootfs"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Place is a path on the host, in a container or in a root filesystem.
type Place struct {
	Container, Rootfs string
	// Path is absolute. It keeps a final "/" or "/.", which change the meaning of a copy.
	Path string
	// Root is the root that Path is resolved in. Open sets it.
	Root *tree.Root
	// IDs shifts the owners that Root shows.
	IDs idmap.Range

	typed, datadir string
	inside         *container.Inside
}

// Parse reads a place. A path of the host with a colon can be written ./a:b.
func Parse(s string) *Place {
	p := &Place{typed: s, Path: s}
	prefix, rest, _ := strings.Cut(s, ":")
	if fs, path, found := strings.Cut(rest, ":"); prefix == "fs" && found && name.Check("", fs) == nil {
		p.Rootfs, p.Path = fs, path
	} else if isContainer(prefix) && prefix != s {
		p.Container, p.Path = prefix, rest
	}
	if p.Path != "" && !filepath.IsAbs(p.Path) {
		cwd := ""
		if p.OnHost() {
			cwd, _ = os.Getwd() // without one, the path is not found
		}
		p.Path = cwd + "/" + p.Path
	}
	return p
}

// isContainer reports whether s has the form NAME or NAME@SNAP.
func isContainer(s string) bool {
	container, snapshot, found := strings.Cut(s, "@")
	return name.Check("", container) == nil && (!found || name.Check("", snapshot) == nil)
}

func (p *Place) String() string { return p.typed }

// OnHost reports whether the place is a path of the host.
func (p *Place) OnHost() bool { return p.Container == "" && p.Rootfs == "" }

// Open sets Root. A container is seen as its processes see it, and Path becomes the path within Root.
func (p *Place) Open(ctx context.Context, store *container.Store, writable bool) (release func(), err error) {
	switch {
	case p.Rootfs != "":
		return p.openRootfs(ctx, store, writable)
	case p.Container != "":
		return p.openContainer(ctx, store, writable)
	}
	p.datadir = store.Config.Datadir
	if p.Root, err = tree.OpenRoot("/"); err != nil {
		return nil, err
	}
	return func() { p.Root.Close() }, nil
}

func (p *Place) openContainer(ctx context.Context, store *container.Store, writable bool) (func(), error) {
	c, err := store.FindSource(p.Container)
	if err != nil {
		return nil, err
	}
	if p.inside, err = c.OpenInside(ctx, writable); err != nil {
		return nil, err
	}
	p.IDs = c.IDs
	if p.Root, p.Path, err = p.inside.Locate(p.Path); err != nil {
		p.inside.Close()
		return nil, err
	}
	return p.inside.Close, nil
}

func (p *Place) openRootfs(ctx context.Context, store *container.Store, writable bool) (func(), error) {
	catalog, mode := rootfs.NewCatalog(store), lock.Shared
	if writable {
		mode = lock.Exclusive
	}
	held, err := catalog.Lock(ctx, p.Rootfs, mode)
	if err == nil && writable {
		err = catalog.CheckUnmounted(ctx, p.Rootfs)
	}
	if err == nil && writable && catalog.IsPacked(p.Rootfs) {
		err = fault.Errorf("%q is packed, and so read-only", p.Rootfs).
			Hint("copy into a container that is made from it, and commit that")
	}
	if err == nil {
		p.Root, err = catalog.Open(p.Rootfs)
	}
	if err != nil {
		held.Release()
		return nil, err
	}
	return func() { p.Root.Close(); held.Release() }, nil
}

// CheckWritable refuses a path of the host that is inside a layer. The path must contain no symlinks.
func (p *Place) CheckWritable(real string) error {
	datadir, _ := filepath.EvalSymlinks(p.datadir) // without a data directory, there are no layers
	for dir, way := range map[string]string{"containers": "NAME:/path", "fs": "fs:NAME:/path",
		"images": "NAME:/oci/apps/APP/root/path"} {
		if p.OnHost() && datadir != "" && tree.Within(real, filepath.Join(datadir, dir)) {
			return fault.Errorf("%s is in a layer, which may be mounted", text.Printable(real)).
				Hint("write it as %s", way)
		}
	}
	return nil
}

// OpenBoth opens a source and a destination. If they are in one tree, they get one Root.
func OpenBoth(ctx context.Context, store *container.Store, from, to *Place) (release func(), err error) {
	var bases []string
	for _, p := range []*Place{from, to} {
		if p.Container == "" {
			continue
		}
		c, err := store.FindSource(p.Container)
		if err != nil {
			return nil, err
		}
		if p.Container = c.FullName(); p == from {
			bases = c.RootFilesystems()
		}
	}
	if slices.Contains(bases, to.Rootfs) {
		return nil, fault.Errorf("%q is mounted under %s while that is read", to.Rootfs, from.Container).
			Hint("copy to the host first, or make a new root filesystem: sdme fs commit %s NAME", from.Container)
	}
	if from.Container == to.Container && from.Rootfs == to.Rootfs {
		release, err = to.Open(ctx, store, true)
		from.Root, from.IDs = to.Root, to.IDs
		if err == nil && to.inside != nil {
			if from.Root, from.Path, err = to.inside.Locate(from.Path); err != nil {
				release()
			}
		}
		return release, err
	}
	// Two copies in opposite directions must not each wait for the other.
	first, second := from, to
	if to.Container < from.Container {
		first, second = to, from
	}
	releaseFirst, err := first.Open(ctx, store, first == to)
	if err != nil {
		return nil, err
	}
	releaseSecond, err := second.Open(ctx, store, second == to)
	if err != nil {
		releaseFirst()
		return nil, err
	}
	return func() { releaseSecond(); releaseFirst() }, nil
}
