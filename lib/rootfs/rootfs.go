// Package rootfs is the catalogue of root filesystems that containers are made from.
package rootfs

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/lib/usage"
)

const kind = "root filesystem"

// Store is the root filesystems of one data directory.
type Store struct{ Containers *container.Store }

// Meta is what is known of where a tree came from. A tree needs none.
type Meta struct {
	Created int64
	Source  string
	Digest  string
	Size    int64
	// Platform is that of the image that it came from, such as linux/arm64.
	Platform string
	// ImageConfig is the "config" object of an OCI image, as JSON.
	ImageConfig string
}

func (m *Meta) fields() []state.Field {
	return []state.Field{
		state.Int("CREATED", &m.Created), state.String("SOURCE", &m.Source), state.String("DIGEST", &m.Digest),
		state.Int("SIZE", &m.Size), state.String("PLATFORM", &m.Platform), state.String("IMAGE_CONFIG", &m.ImageConfig),
	}
}

func (s Store) dir() string { return filepath.Join(s.Containers.Config.Datadir, "fs") }

// Path is the folder of a root filesystem, or the file of a packed one. Containers.Tree has the files of both.
func (s Store) Path(name string) string { return filepath.Join(s.dir(), name) }

func (s Store) metaPath(name string) string { return filepath.Join(s.dir(), "."+name+".meta") }

// Exists reports whether there is a root filesystem of this name.
func (s Store) Exists(fs string) bool {
	_, err := os.Lstat(s.Path(fs))
	return name.Check(kind, fs) == nil && err == nil
}

// Names lists the root filesystems in order.
func (s Store) Names() ([]string, error) { return name.InFolder(s.dir()) }

// Meta reads what is known of a root filesystem.
func (s Store) Meta(name string) (m Meta, err error) {
	if _, err = state.Read(s.metaPath(name), m.fields()...); tree.Absent(err) {
		err = nil
	}
	return m, err
}

// App describes the app that a root filesystem holds. It is nil for a system, and for none.
func (s Store) App(fs string) (*app.Imported, error) {
	if !s.Exists(fs) {
		return nil, nil
	}
	dir, err := s.Containers.Tree(fs)
	if err != nil {
		return nil, err
	}
	return app.ReadImported(dir)
}

// Apps names the root filesystems whose apps run on a base.
func (s Store) Apps(base string) (apps []string) {
	index, _ := s.Usage() // what cannot be listed has no apps
	return index.Of(usage.Rootfs, base).Names(usage.App)
}

// States names the virtual machines' kept disks that hold changes to a root filesystem.
func (s Store) States(fs string) []string {
	index, _ := s.Usage() // what cannot be listed has no states
	return index.Of(usage.Rootfs, fs).Names(usage.VM)
}

// Usage finds out what depends on what, including the apps that run on each root filesystem.
func (s Store) Usage() (*usage.Index, error) {
	names, unlisted := s.Names()
	bases := map[string]string{}
	for _, fs := range names {
		if imported, _ := s.App(fs); imported != nil {
			bases[fs] = imported.Base
		}
	}
	index, err := usage.Scan(s.Containers.Data(), bases)
	return index, errors.Join(unlisted, err)
}

// Lock locks a root filesystem that exists.
func (s Store) Lock(ctx context.Context, fs string, mode lock.Mode) (*lock.Lock, error) {
	if err := name.Check(kind, fs); err != nil {
		return nil, err
	}
	held, err := lock.In(s.Containers.Config.Datadir).Take(ctx, "fs", fs, mode)
	if err != nil || s.Exists(fs) {
		return held, err
	}
	held.Release()
	names, _ := s.Names() // only for a suggestion
	missing := fault.Errorf("no root filesystem is named %q", fs).Hint("list them with: sdme fs ls")
	if near := text.Nearest(fs, names); near != "" {
		missing = missing.Hint("did you mean %s?", near)
	}
	return nil, missing
}

// Users maps each root filesystem to the containers that are made from it.
func (s Store) Users() (map[string][]string, error) {
	containers, err := s.Containers.List()
	users := map[string][]string{}
	for _, c := range containers {
		for _, fs := range c.RootFilesystems() {
			users[fs] = append(users[fs], c.Name)
		}
	}
	return users, err
}

// checkUnused refuses to remove or replace a root filesystem that anything depends on.
func (s Store) checkUnused(name string) error {
	index, err := s.Usage()
	if err != nil {
		return err
	}
	return index.Of(usage.Rootfs, name).Refusal(usage.Rootfs, name)
}

// Handle identifies the root filesystem that has a name now.
func (s Store) Handle(name string) datadir.Handle { return datadir.NewHandle(name, s.Path(name)) }

// Remove deletes a root filesystem that no container or app uses.
func (s Store) Remove(ctx context.Context, name string) error {
	return s.RemoveExact(ctx, s.Handle(name))
}

// RemoveExact deletes a root filesystem that nothing depends on, unless another has taken its name.
func (s Store) RemoveExact(ctx context.Context, fs datadir.Handle) error {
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

// Draft is a root filesystem in the making. Its name is locked, and nothing of
// it shows until Commit.
type Draft struct {
	store  Store
	name   string
	held   *lock.Lock
	staged *txn.Txn
}

// Begin starts a draft. Replace allows it to take the place of one that is not in use.
func (s Store) Begin(ctx context.Context, fs, work string, replace bool) (*Draft, error) {
	if err := name.Check(kind, fs); err != nil {
		return nil, err
	}
	if err := s.Containers.Prepare("fs"); err != nil {
		return nil, err
	}
	held, err := lock.In(s.Containers.Config.Datadir).Take(ctx, "fs", fs, lock.Exclusive)
	if err != nil {
		return nil, err
	}
	d := &Draft{store: s, name: fs, held: held}
	if s.Exists(fs) && !replace {
		err = fault.Errorf("root filesystem %q already exists", fs).Hint("choose another name, or replace it with -f")
	} else if s.Exists(fs) {
		err = s.checkUnused(fs)
	}
	if err == nil {
		d.staged, err = txn.Begin(s.Path(fs), work)
	}
	if err != nil {
		held.Release()
		return nil, err
	}
	return d, nil
}

// Revise starts a draft that takes the place of a root filesystem with the same files, so that its containers can stay.
func (s Store) Revise(ctx context.Context, fs, work string) (d *Draft, err error) {
	d = &Draft{store: s, name: fs}
	if d.held, err = s.Lock(ctx, fs, lock.Exclusive); err != nil {
		return nil, err
	}
	if err = s.CheckUnmounted(ctx, fs); err == nil {
		d.staged, err = txn.Begin(s.Path(fs), work)
	}
	if err != nil {
		d.held.Release()
		return nil, err
	}
	return d, nil
}

// Dir is a folder to work in, on the filesystem where the result belongs.
func (d *Draft) Dir() string { return d.staged.Path }

// Commit makes a tree that lies in Dir the root filesystem.
func (d *Draft) Commit(ctx context.Context, root string, meta Meta) error {
	if err := d.staged.Sync(); err != nil {
		return err
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	meta.Created = cmp.Or(meta.Created, time.Now().Unix())
	pending := filepath.Join(d.Dir(), "meta")
	if err := (state.File{}).Write(pending, meta.fields()...); err != nil {
		return err
	}
	// A crash from here on may leave a tree with no record, but never with another's.
	if old, _ := d.store.Meta(d.name); old.Created != meta.Created || old.Digest != meta.Digest || old.ImageConfig != meta.ImageConfig {
		if err := tree.RemoveAll(d.store.metaPath(d.name)); err != nil {
			return err
		}
	}
	if err := d.staged.Place(root); err != nil {
		return err
	}
	return txn.Move(pending, d.store.metaPath(d.name))
}

// Close removes what is left in Dir, and unlocks the name.
func (d *Draft) Close() {
	d.staged.Abort()
	d.held.Release()
}

// LockBase locks a root filesystem for apps to run on.
func (s Store) LockBase(ctx context.Context, fs string) (*lock.Lock, error) {
	if imported, _ := s.App(fs); imported != nil {
		return nil, fault.Errorf("%q is an app, and cannot be the base of another", fs).Hint("choose a distribution; see: sdme fs ls")
	}
	return s.Lock(ctx, fs, lock.Shared)
}

// CheckUnmounted refuses a lower layer that is in use: what an overlay then
// shows is undefined.
func (s Store) CheckUnmounted(ctx context.Context, fs string) error {
	users, err1 := s.Users()
	status, err2 := s.Containers.Statuses(ctx)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	var running []string
	for _, user := range users[fs] {
		if status(user).Up() {
			running = append(running, user)
		}
	}
	if len(running) > 0 {
		return fault.Errorf("%q is mounted under %s", fs, text.And(running)).Hint("first run: sdme stop %s", text.Shell(running...))
	}
	return nil
}

// Open opens the files of a root filesystem that is locked.
func (s Store) Open(fs string) (*tree.Root, error) {
	dir, err := s.Containers.Tree(fs)
	if err != nil {
		return nil, err
	}
	return tree.OpenRoot(dir)
}
