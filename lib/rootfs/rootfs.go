// Package rootfs is the catalog of root filesystems that containers are made from.
package rootfs

import (
	"context"
	"errors"
	"os"
	"slices"

	"sdme/lib/app"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/lib/usage"
)

const kind = "root filesystem"

// Environment is what a Catalog needs from the rest of sdme. A container.Store provides it.
type Environment interface {
	Data() datadir.Dir
	Files() *layer.Files
	// Prepare creates a directory of the data directory.
	Prepare(dir string) error
	// Up lists the containers that are running.
	Up(ctx context.Context) ([]string, error)
}

// Catalog is the root filesystems of one data directory.
type Catalog struct{ env Environment }

// NewCatalog returns the catalog of an environment's data directory.
func NewCatalog(env Environment) Catalog { return Catalog{env} }

func (s Catalog) dir() string { return s.env.Data().Rootfs("") }

func (s Catalog) metaPath(name string) string { return s.env.Data().RootfsMeta(name) }

// Path is the directory of a root filesystem, or its file if it is packed.
func (s Catalog) Path(name string) string { return s.env.Data().Rootfs(name) }

// Tree returns a directory with a root filesystem's files. It mounts one that is packed.
func (s Catalog) Tree(fs string) (string, error) { return s.env.Files().Open(s.Path(fs), false) }

// IsPacked reports whether a root filesystem is a single squashfs file.
func (s Catalog) IsPacked(fs string) bool { return layer.IsImageFile(s.Path(fs)) }

// CheckUnmounted refuses to change a root filesystem that a running container has as its lower
// layer, because what overlayfs would then show is undefined.
func (s Catalog) CheckUnmounted(ctx context.Context, fs string) error {
	index, err1 := usage.Scan(s.env.Data(), nil)
	up, err2 := s.env.Up(ctx)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	running := slices.DeleteFunc(index.Of(usage.Rootfs, fs).Names(usage.Container), func(name string) bool {
		return !slices.Contains(up, name)
	})
	if len(running) > 0 {
		return fault.Errorf("%q is mounted under %s", fs, text.And(running)).
			Hint("first run: sdme stop %s", text.Shell(running...))
	}
	return nil
}

// Meta records where a root filesystem came from. A root filesystem works without it.
type Meta struct {
	Created int64
	Source  string
	Digest  string
	Size    int64
	// Platform is that of the image that it came from, such as linux/arm64.
	Platform string
	// ImageConfig is the "config" object of an OCI image, as JSON.
	ImageConfig string
	// Author is the MAINTAINER of a build.
	Author string
	// BaseImage is the image in a registry that it was built on, as REPOSITORY@DIGEST.
	BaseImage string
	// BuildKey identifies the build that made it, and the files as that left them.
	BuildKey string
}

func (m *Meta) fields() []state.Field {
	return []state.Field{
		state.Int("CREATED", &m.Created), state.String("SOURCE", &m.Source), state.String("DIGEST", &m.Digest),
		state.Int("SIZE", &m.Size), state.String("PLATFORM", &m.Platform), state.String("IMAGE_CONFIG", &m.ImageConfig),
		state.String("AUTHOR", &m.Author), state.String("BASE_IMAGE", &m.BaseImage), state.String("BUILD_KEY",
			&m.BuildKey),
	}
}

// Exists reports whether there is a root filesystem of this name.
func (s Catalog) Exists(fs string) bool {
	_, err := os.Lstat(s.Path(fs))
	return name.Check(kind, fs) == nil && err == nil
}

// Names lists the root filesystems in order.
func (s Catalog) Names() ([]string, error) { return name.InDirectory(s.dir()) }

// Meta reads what is known of a root filesystem.
func (s Catalog) Meta(name string) (m Meta, err error) {
	if _, err = state.Read(s.metaPath(name), m.fields()...); tree.Absent(err) {
		err = nil
	}
	return m, err
}

// App describes the app that a root filesystem holds. It returns nil if there is no app, or no such
// root filesystem.
func (s Catalog) App(fs string) (*app.Imported, error) {
	if !s.Exists(fs) {
		return nil, nil
	}
	dir, err := s.Tree(fs)
	if err != nil {
		return nil, err
	}
	return app.ReadImported(dir)
}

// Usage finds out what depends on what, including the apps that run on each root filesystem.
func (s Catalog) Usage() (*usage.Index, error) {
	names, unlisted := s.Names()
	bases := map[string]string{}
	for _, fs := range names {
		if imported, _ := s.App(fs); imported != nil {
			bases[fs] = imported.Base
		}
	}
	index, err := usage.Scan(s.env.Data(), bases)
	return index, errors.Join(unlisted, err)
}

// Lock locks a root filesystem that exists.
func (s Catalog) Lock(ctx context.Context, fs string, mode lock.Mode) (*lock.Lock, error) {
	if err := name.Check(kind, fs); err != nil {
		return nil, err
	}
	held, err := s.env.Data().Locks().Take(ctx, datadir.LockRootfs, fs, mode)
	if err != nil || s.Exists(fs) {
		return held, err
	}
	held.Release()
	names, _ := s.Names() // they are only needed for a suggestion
	missing := fault.Errorf("no root filesystem is named %q", fs).Hint("list them with: sdme fs ls")
	if near := text.Nearest(fs, names); near != "" {
		missing = missing.Hint("did you mean %s?", near)
	}
	return nil, missing
}

// checkUnused refuses to remove or replace a root filesystem that anything depends on.
func (s Catalog) checkUnused(name string) error {
	index, err := s.Usage()
	if err != nil {
		return err
	}
	return index.Of(usage.Rootfs, name).Refusal(usage.Rootfs, name)
}

// Handle identifies the root filesystem that has a name now.
func (s Catalog) Handle(name string) datadir.Handle { return datadir.NewHandle(name, s.Path(name)) }

// RemoveExact deletes a root filesystem that nothing depends on, unless another has taken its name.
func (s Catalog) RemoveExact(ctx context.Context, fs datadir.Handle) error {
	name := fs.Name
	held, err := s.Lock(ctx, name, lock.Exclusive)
	if err != nil && !(errors.Is(err, lock.ErrNoRoom) && s.Exists(name)) {
		return err
	}
	defer held.Release()
	if err := fs.Check(); err != nil {
		return err
	}
	if err := s.checkUnused(name); err != nil {
		return err
	}
	if err := tree.RemoveAll(s.metaPath(name)); err != nil {
		return err
	}
	return txn.Discard(s.Path(name))
}

// LockBase locks a root filesystem for apps to run on.
func (s Catalog) LockBase(ctx context.Context, fs string) (*lock.Lock, error) {
	if imported, _ := s.App(fs); imported != nil {
		return nil, fault.Errorf("%q is an app, and cannot be the base of another", fs).
			Hint("choose a distribution; see: sdme fs ls")
	}
	return s.Lock(ctx, fs, lock.Shared)
}

// Open opens the files of a root filesystem that is locked.
func (s Catalog) Open(fs string) (*tree.Root, error) {
	dir, err := s.Tree(fs)
	if err != nil {
		return nil, err
	}
	return tree.OpenRoot(dir)
}
