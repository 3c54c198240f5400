// Package swap changes many paths of a live tree, all or nothing.
//
// Each new file or directory is first staged beside its target, under a temporary name. One rename then
// exchanges the two, so every path is always whole, and the old file is left under the temporary name.
// A journal lists those names, so that after a crash it is known how far the change got.
package swap

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/name"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Step changes one path, with all below it.
type Step struct {
	Path string
	// Had and Has say whether there is something at Path before and after.
	Had, Has bool
	// From and To are set for a directory that stays, and only gets another owner, mode or attributes.
	From, To *tree.Entry

	// Temp is the temporary name, and OldInode is that of the file which ends up under it.
	Temp     string
	OldInode uint64
}

// TempPath is where the new file is staged.
func (s Step) TempPath() string { return path.Join(path.Dir(s.Path), s.Temp) }

// Transaction is a list of steps and their journal.
type Transaction struct {
	Root    *tree.Root
	Journal string
	Steps   []Step

	phase phase
}

// ErrStuck is wrapped by the error of a transaction that could be neither finished nor rolled back.
var ErrStuck = errors.New("only some files are changed")

// ErrRolledBack is wrapped by the error of a transaction that had begun to rename, and went back.
var ErrRolledBack = errors.New("all is rolled back")

// Run calls stage, which creates the new files at their temporary paths, and then makes the steps.
// After an error, nothing has changed and the journal is gone, unless that error is ErrStuck. After
// success, the caller takes the old files that it wants and calls RemoveTemps.
func (t *Transaction) Run(ctx context.Context, stage func() error) error {
	id := name.Random()
	for i := range t.Steps {
		t.Steps[i].Temp = fmt.Sprintf(".sdme-%s-%d", id, i)
	}
	if err := t.writeJournal(staging); err != nil {
		return err
	}
	err := stage()
	if err == nil {
		err = t.prepare(ctx)
	}
	if err == nil {
		err = t.swapAll()
	}
	if err == nil || errors.Is(err, ErrStuck) {
		return err
	}
	if failed := t.RemoveTemps(); failed != nil {
		return fmt.Errorf("%w; %w: %w", err, ErrStuck, failed)
	}
	return errors.Join(err, os.Remove(t.Journal))
}

// prepare makes the staged files durable, and then says in the journal that the renames begin.
func (t *Transaction) prepare(ctx context.Context) error {
	for i, s := range t.Steps {
		if s.Had {
			if t.Steps[i].OldInode = t.inode(s.Path); t.Steps[i].OldInode == 0 {
				return fmt.Errorf("%s has just been removed", text.Printable(s.Path))
			}
		}
	}
	if err := t.Sync(); err != nil {
		return err
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	return t.writeJournal(swapping)
}

// swapAll is not interrupted by signals, because going back would take as long as going on.
func (t *Transaction) swapAll() (err error) {
	tried := 0
	for ; tried < len(t.Steps) && err == nil; tried++ {
		err = t.swap(t.Steps[tried], true)
	}
	if err == nil {
		err = t.Sync()
	}
	if err == nil {
		if err = t.setPhase(committed); err == nil {
			return nil
		}
	}
	var failed error
	for _, s := range slices.Backward(t.Steps[:tried]) {
		if t.isMade(s) {
			failed = errors.Join(failed, t.swap(s, false))
		}
	}
	if failed == nil {
		failed = t.Sync()
	}
	if failed == nil {
		failed = t.setPhase(staging)
	}
	if failed != nil {
		return fmt.Errorf("%w; %w: %w", err, ErrStuck, failed)
	}
	return fmt.Errorf("%w; %w", err, ErrRolledBack)
}

// swap makes a step, or takes it back.
func (t *Transaction) swap(s Step, forward bool) error {
	if s.To != nil && forward {
		return t.setAttributes(s.Path, s.To)
	} else if s.To != nil {
		return t.setAttributes(s.Path, s.From)
	}
	dir, err := t.Root.OpenExact(path.Dir(s.Path), unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	from, to, flags := s.Temp, path.Base(s.Path), uint(unix.RENAME_NOREPLACE)
	if s.Had && s.Has {
		flags = unix.RENAME_EXCHANGE
	} else if s.Had == forward {
		from, to = to, from
	}
	err = unix.Renameat2(int(dir.Fd()), from, int(dir.Fd()), to, flags)
	if err == unix.EINVAL {
		err = errors.New("its filesystem cannot exchange two files")
	}
	if err != nil {
		return &fs.PathError{Op: "replace", Path: text.Printable(s.Path), Err: err}
	}
	return nil
}

func (t *Transaction) setAttributes(name string, e *tree.Entry) error {
	dir, err := t.Root.OpenExact(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	present, err := tree.Xattrs(tree.FDPath(dir) + "/.")
	for attribute := range present {
		if _, stays := e.Xattrs[attribute]; !stays && err == nil {
			err = unix.Fremovexattr(int(dir.Fd()), attribute)
		}
	}
	for attribute, value := range e.Xattrs {
		if old, had := present[attribute]; err == nil && (!had || old != value) {
			err = unix.Fsetxattr(int(dir.Fd()), attribute, []byte(value), 0)
		}
	}
	if err == nil {
		err = unix.Fchown(int(dir.Fd()), e.UID, e.GID)
	}
	if err == nil {
		err = unix.Fchmod(int(dir.Fd()), e.Mode&0o7777)
	}
	if err != nil {
		return &fs.PathError{Op: "change", Path: text.Printable(name), Err: err}
	}
	return nil
}

// inode is 0 for a path that does not exist.
func (t *Transaction) inode(name string) uint64 {
	if st := t.Root.StatExact(name); st != nil {
		return st.Ino
	}
	return 0
}

// isMade looks at the tree to tell whether a step has been made. It is valid while the renames are
// under way, when no temporary file has been removed yet.
func (t *Transaction) isMade(s Step) bool {
	switch {
	case s.To != nil:
		now, err := t.Root.Entry(s.Path)
		return err == nil && !SameAttributes(now, s.From)
	case s.Had:
		return t.inode(s.TempPath()) == s.OldInode
	}
	return t.inode(s.TempPath()) == 0
}

// SameAttributes reports whether two entries have the same type, mode, owner and extended attributes.
func SameAttributes(a, b *tree.Entry) bool {
	return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && maps.Equal(a.Xattrs, b.Xattrs)
}

// eachDir calls visit once for each directory that holds a step's path, if that still exists.
func (t *Transaction) eachDir(visit func(dir *tree.Root, steps []Step) error) error {
	byDir := map[string][]Step{}
	for _, s := range t.Steps {
		dir := path.Dir(s.Path)
		if s.To != nil {
			dir = s.Path // it may be a mount point
		}
		byDir[dir] = append(byDir[dir], s)
	}
	for name, steps := range byDir {
		dir, err := t.Root.OpenExact(name, unix.O_RDONLY|unix.O_DIRECTORY)
		if tree.Absent(err) || errors.Is(err, unix.ELOOP) {
			continue
		} else if err != nil {
			return err
		}
		err = visit(tree.NewRoot(dir), steps)
		if dir.Close(); err != nil {
			return err
		}
	}
	return nil
}

// Sync makes all that was written to the steps' filesystems durable.
func (t *Transaction) Sync() error {
	synced := map[uint64]bool{}
	return t.eachDir(func(dir *tree.Root, _ []Step) error {
		st, err := dir.Lstat("/")
		if err != nil || synced[st.Dev] {
			return err
		}
		synced[st.Dev] = true
		return dir.Sync()
	})
}

// RemoveTemps removes all that is under the temporary names.
func (t *Transaction) RemoveTemps() error {
	err := t.eachDir(func(dir *tree.Root, steps []Step) (err error) {
		for _, s := range steps {
			if _, absent := dir.Lstat(s.Temp); absent == nil { // a read-only mount refuses even to try
				err = errors.Join(err, dir.RemoveAll(s.Temp))
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	return t.Sync()
}
