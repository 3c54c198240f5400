package txn

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

const marker = "-txn-"

// Txn is a file or directory that is staged beside its final path, under the name .NAME.KIND-txn-PID.
// The process that creates it keeps it locked. One that is not locked is stale.
type Txn struct {
	// Path is the staged file or directory, and File is its open descriptor.
	Path string
	File *os.File

	final string
}

// Begin stages an empty directory.
func Begin(final, kind string) (*Txn, error) {
	return begin(final, kind, func(path string) (*os.File, error) {
		if err := os.Mkdir(path, 0o700); err != nil {
			return nil, err
		}
		f, err := os.Open(path)
		if errors.Is(err, os.ErrNotExist) {
			err = lock.ErrBusy // a sweep took it before it was locked
		}
		return f, err
	})
}

// BeginFile stages an empty file.
func BeginFile(final, kind string) (*Txn, error) {
	return begin(final, kind, func(path string) (*os.File, error) {
		return os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	})
}

func stagingPath(final, kind string, attempt int) string {
	base := filepath.Base(final)
	name := fmt.Sprintf(".%s.%s%s%d", base[:min(len(base), 200)], kind, marker, os.Getpid())
	if attempt > 0 {
		name += fmt.Sprintf(".%d", attempt)
	}
	return filepath.Join(filepath.Dir(final), name)
}

func begin(final, kind string, create func(string) (*os.File, error)) (*Txn, error) {
	for attempt := 0; ; attempt++ {
		path := stagingPath(final, kind, attempt)
		f, err := create(path)
		if errors.Is(err, os.ErrExist) || errors.Is(err, lock.ErrBusy) {
			continue
		} else if err != nil {
			return nil, err
		}
		if err = lock.File(f, lock.Exclusive); err == nil {
			return &Txn{Path: path, File: f, final: final}, nil
		}
		f.Close()
		if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, lock.ErrBusy) {
			return nil, err
		}
	}
}

// Rename puts the staged thing in its place. The caller has synced its content.
func (t *Txn) Rename() error {
	if err := Move(t.Path, t.final); err != nil {
		return err
	}
	f := t.File
	t.File = nil
	return f.Close()
}

// Sync makes all that is staged durable.
func (t *Txn) Sync() error {
	if err := unix.Syncfs(int(t.File.Fd())); err != nil {
		return &os.PathError{Op: "sync", Path: t.Path, Err: err}
	}
	return nil
}

// Place moves a synced tree from inside the staged directory to the final path. A tree that was there
// is swapped into the staged directory in the same step, and Abort then removes it.
func (t *Txn) Place(staged string) error {
	if _, err := os.Lstat(t.final); err != nil {
		return Move(staged, t.final)
	}
	if err := unix.Renameat2(unix.AT_FDCWD, staged, unix.AT_FDCWD, t.final, unix.RENAME_EXCHANGE); err != nil {
		return &os.PathError{Op: "replace", Path: t.final, Err: err}
	}
	return SyncPath(filepath.Dir(t.final))
}

// Abort removes what is staged. After Rename it does nothing.
func (t *Txn) Abort() {
	if t.File != nil {
		_ = tree.RemoveAll(t.Path) // what stays is stale, and the next sweep reports it
		t.File.Close()
		t.File = nil
	}
}

// Discard renames a directory away at once, and then unmounts and removes it. If that is interrupted,
// a sweep finishes it.
func Discard(path string) error {
	if err := mount.DetachBelow(path); err != nil {
		return err
	}
	if f, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0); err == nil {
		defer f.Close()
		// On a full disk even the rename can fail. Removal in place still works.
		trash := stagingPath(path, "remove", 0)
		if lock.File(f, lock.Exclusive) == nil && os.Rename(path, trash) == nil {
			path = trash
		}
	}
	return tree.RemoveAll(path)
}

// Stale locks each staged file or directory in dir whose creator has ended, and calls visit with it.
func Stale(dir string, visit func(path string) error) error {
	entries, err := os.ReadDir(dir)
	if tree.Absent(err) {
		return nil
	}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") || !strings.Contains(entry.Name(), marker) {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		if f, failed := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0); failed == nil {
			if lock.File(f, lock.Exclusive) == nil {
				err = errors.Join(err, visit(path))
			}
			f.Close()
		}
	}
	return err
}

// Sweep removes what is stale in dir, and lists it.
func Sweep(dir string) (removed []string, err error) {
	err = Stale(dir, func(path string) error {
		if err := mount.DetachBelow(path); err != nil {
			return err
		}
		if err := tree.RemoveAll(path); err != nil {
			return err
		}
		removed = append(removed, path)
		return nil
	})
	return removed, err
}

// SweepProcess removes what is stale in dir and was staged by the process with this PID.
func SweepProcess(dir, pid string) error {
	return Stale(dir, func(path string) error {
		maker, _, _ := strings.Cut(path[strings.LastIndex(path, marker)+len(marker):], ".")
		if maker != pid {
			return nil
		}
		return Discard(path)
	})
}

// SweepFor removes what a killed command staged for one path. It leaves the rest of the directory
// alone.
func SweepFor(final, kind string) {
	prefix, _, _ := strings.Cut(filepath.Base(stagingPath(final, kind, 0)), marker)
	_ = Stale(filepath.Dir(final), func(path string) error { // what stays does no harm to the next attempt
		if strings.HasPrefix(filepath.Base(path), prefix+marker) {
			return tree.RemoveAll(path)
		}
		return nil
	})
}
