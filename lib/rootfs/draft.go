package rootfs

import (
	"cmp"
	"context"
	"path/filepath"
	"time"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Draft is a root filesystem that is being written. Its name is locked, and it is not visible until
// Commit.
type Draft struct {
	catalog Catalog
	name    string
	held    *lock.Lock
	staged  *txn.Txn
}

// Begin starts a draft. If replace is set, the draft may replace a root filesystem that nothing
// depends on.
func (s Catalog) Begin(ctx context.Context, fs, work string, replace bool) (*Draft, error) {
	if err := name.Check(kind, fs); err != nil {
		return nil, err
	}
	if err := s.env.Prepare("fs"); err != nil {
		return nil, err
	}
	held, err := s.env.Data().Locks().Take(ctx, datadir.LockRootfs, fs, lock.Exclusive)
	if err != nil {
		return nil, err
	}
	d := &Draft{catalog: s, name: fs, held: held}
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

// Revise starts a draft that replaces a root filesystem with the same files in another form, so that
// its containers can stay.
func (s Catalog) Revise(ctx context.Context, fs, work string) (d *Draft, err error) {
	d = &Draft{catalog: s, name: fs}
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

// Dir is a directory to work in, on the filesystem where the result belongs.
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
	// After a crash from here on, a tree may have no record, but never the record of another tree.
	if old, _ := d.catalog.Meta(d.name); old.Created != meta.Created || old.Digest != meta.Digest ||
		old.ImageConfig != meta.ImageConfig {
		if err := tree.RemoveAll(d.catalog.metaPath(d.name)); err != nil {
			return err
		}
	}
	if err := d.staged.Place(root); err != nil {
		return err
	}
	return txn.Move(pending, d.catalog.metaPath(d.name))
}

// Close removes what is left in Dir, and unlocks the name.
func (d *Draft) Close() {
	d.staged.Abort()
	d.held.Release()
}
