package container

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Snapshot is a copy of a container's upper layers, which never changes.
type Snapshot struct {
	Name, Dir string
	Created   time.Time
}

const snapshotState = "snapshot"

// Snapshots lists the container's snapshots, oldest first.
func (c *Container) Snapshots() (list []Snapshot) {
	names, _ := name.InDirectory(c.overlays().SnapshotsDir()) // a missing directory counts as empty
	for _, n := range names {
		s, nanoseconds := Snapshot{Name: n, Dir: filepath.Join(c.overlays().SnapshotsDir(), n)}, int64(0)
		// A snapshot whose time cannot be read is still of use.
		_, _ = state.Read(filepath.Join(s.Dir, snapshotState), state.Int("CREATED_NSEC", &nanoseconds))
		s.Created = time.Unix(0, nanoseconds)
		list = append(list, s)
	}
	slices.SortStableFunc(list, func(a, b Snapshot) int { return a.Created.Compare(b.Created) })
	return list
}

// FullName is the container's name or, for a handle of a snapshot, NAME@SNAP.
func (c *Container) FullName() string { return strings.TrimSuffix(c.Name+"@"+c.snapshot, "@") }

// FindSource is like Find, but also takes NAME@SNAP. The handle of a snapshot is only for reading files.
func (s *Store) FindSource(prefix string) (*Container, error) {
	prefix, snapshot, found := strings.Cut(prefix, "@")
	c, err := s.Find(prefix)
	if err != nil || !found {
		return c, err
	}
	return c.at(snapshot)
}

// at returns a handle for one of the container's snapshots.
func (c *Container) at(snapshot string) (*Container, error) {
	if err := name.Check("snapshot", snapshot); err != nil {
		return nil, err
	}
	then := *c
	if then.snapshot = snapshot; datadir.Exists(then.recordsDir()) {
		return &then, nil
	}
	var names []string
	for _, s := range c.Snapshots() {
		names = append(names, s.Name)
	}
	return nil, fault.Errorf("%q has no snapshot named %q", c.Name, snapshot).
		Hint("it has %s", cmp.Or(text.And(names), "none"))
}

// CreateSnapshot copies the container's changes, and returns the name of the copy. It chooses a name if
// it is given none. A running container is frozen for the copy.
func (c *Container) CreateSnapshot(ctx context.Context, wanted string) (string, error) {
	editing, err := c.store.locks().Wait(ctx, datadir.LockEdit, c.Name, lock.Exclusive)
	if err != nil {
		return "", err
	}
	defer editing.Release()
	held, err := c.Lock(ctx, lock.Shared)
	if err != nil {
		return "", err
	}
	defer held.Release()
	dir := c.overlays().SnapshotsDir()
	for n := len(c.Snapshots()) + 1; wanted == ""; n++ {
		if free := fmt.Sprint("snap", n); !datadir.Exists(filepath.Join(dir, free)) {
			wanted = free
		}
	}
	if err := name.Check("snapshot", wanted); err != nil {
		return "", err
	}
	if datadir.Exists(filepath.Join(dir, wanted)) {
		return "", fault.Errorf("%q already has a snapshot named %q", c.Name, wanted).
			Hint("choose another name, or remove it: sdme snapshot rm %s %s", c.Name, wanted)
	}
	// It is staged among the containers, where gc finds what a killed command leaves.
	if err := c.store.Prepare("containers"); err != nil {
		return "", err
	}
	staged, err := txn.Begin(c.Dir(), "snapshot")
	if err != nil {
		return "", err
	}
	defer staged.Abort()
	content := filepath.Join(staged.Path, wanted)
	if err := errors.Join(os.Mkdir(content, 0o700), os.MkdirAll(dir, 0o700)); err != nil {
		return "", err
	}
	if err := c.copyFrozen(ctx, content); err != nil {
		return "", err
	}
	if err := staged.Sync(); err != nil {
		return "", err
	}
	return wanted, txn.Move(content, filepath.Join(dir, wanted))
}

func (c *Container) copyFrozen(ctx context.Context, to string) error {
	var how layer.Copy
	if earlier := c.Snapshots(); len(earlier) > 0 && !c.overlays().Reflinks(to) {
		how.Earlier = c.overlays().In(earlier[len(earlier)-1].Dir)
	}
	thaw, err := c.Freeze(ctx)
	if err != nil {
		return err
	}
	defer thaw()
	file, now := state.File{}, time.Now().UnixNano()
	if err := how.CopyUppers(ctx, c.Layers(), c.overlays().In(to)); err != nil {
		return err
	}
	if err := c.copyRecords(ctx, to); err != nil {
		return err
	}
	file.Store(state.Int("CREATED_NSEC", &now))
	return os.WriteFile(filepath.Join(to, snapshotState), file.Bytes(), 0o600)
}

// RemoveSnapshot deletes a snapshot. It fails if another command is using the container.
func (c *Container) RemoveSnapshot(ctx context.Context, snapshot string) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if err != nil && !errors.Is(err, lock.ErrNoRoom) {
		return err
	}
	defer held.Release()
	then, err := c.at(snapshot)
	if err != nil {
		return err
	}
	// Among the containers, this name marks it as something that gc may remove.
	trash := c.store.Data().Path("containers", fmt.Sprintf(".%s.snapshot-txn-%d", c.Name, os.Getpid()))
	if err := txn.Move(then.recordsDir(), trash); err != nil {
		return err
	}
	return tree.RemoveAll(trash)
}

// restoringDir holds the complete new layers while they take the place of the old.
const restoringDir = "restoring"

// RestoreSnapshot gives the container the files of a snapshot, and discards its present ones. It stops
// the container, once the new layers are ready.
func (c *Container) RestoreSnapshot(ctx context.Context, snapshot string) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	if c.Unreadable != nil {
		return c.Damage()
	}
	then, err := c.at(snapshot)
	if err != nil {
		return err
	}
	staged, err := txn.Begin(c.Dir(), "restore")
	if err != nil {
		return err
	}
	defer staged.Abort()
	content := filepath.Join(staged.Path, restoringDir)
	if err := os.MkdirAll(filepath.Join(content, "new"), 0o700); err != nil {
		return err
	}
	if err := c.copyLayers(ctx, then, filepath.Join(content, "new"), layer.Copy{}, nil); err != nil {
		return err
	}
	if err := staged.Sync(); err != nil {
		return err
	}
	if err := c.Stop(ctx, c.modeForDiscarding()); err != nil {
		return err
	}
	if err := c.store.markPending(c.Name, pending{Restore: true}); err != nil {
		return err
	}
	if err := txn.Move(content, filepath.Join(c.Dir(), restoringDir)); err != nil {
		return err
	}
	return c.store.finishRestore(c.Name)
}

// finishRestore moves the layers of restoringDir into place. It can be repeated after a kill at any point.
func (s *Store) finishRestore(container string) error {
	dir := s.Data().Container(container)
	fresh, ready := filepath.Join(dir, restoringDir, "new"), filepath.Join(dir, restoringDir, "ready")
	if datadir.Exists(fresh) {
		for _, old := range append([]string{writtenDir, appliedFile}, layer.WritableNames...) {
			if err := tree.RemoveAll(filepath.Join(dir, old)); err != nil {
				return err
			}
		}
		if err := txn.SyncPath(dir); err != nil {
			return err
		}
		if err := txn.Move(fresh, ready); err != nil {
			return err
		}
	}
	entries, err := os.ReadDir(ready)
	if err != nil && !tree.Absent(err) {
		return err
	}
	for _, entry := range entries {
		if err := txn.Move(filepath.Join(ready, entry.Name()), filepath.Join(dir, entry.Name())); err != nil {
			return err
		}
	}
	if err := tree.RemoveAll(filepath.Join(dir, restoringDir)); err != nil {
		return err
	}
	if err := txn.SyncPath(dir); err != nil {
		return err
	}
	return s.clearPending(container)
}
