// Package txn makes files and directories appear whole or not at all.
package txn

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// WriteFile replaces a file durably, with exactly the given mode.
func WriteFile(path string, data []byte, mode os.FileMode) error {
	t, err := BeginFile(path, "write")
	if err != nil {
		return err
	}
	defer t.Abort()
	if _, err := t.File.Write(data); err != nil {
		return err
	}
	if err := errors.Join(t.File.Chmod(mode), t.File.Sync()); err != nil {
		return err
	}
	return t.Rename()
}

// WriteOutside is like WriteFile, for a directory outside the data directory, which nothing sweeps. It
// removes what a killed attempt left there.
func WriteOutside(path string, data []byte, mode os.FileMode) error {
	SweepFor(path, "write")
	return WriteFile(path, data, mode)
}

// SyncPath makes a file's content, or a directory's list of names, durable.
func SyncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// Move renames durably.
func Move(from, to string) error {
	if err := unix.Rename(from, to); err != nil { // unlike os.Rename, it replaces an empty directory
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return SyncPath(filepath.Dir(to))
}
