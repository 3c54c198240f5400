// Package lock provides the flock(2) locks by which verbs exclude each other. The kernel releases a
// lock when its holder ends, so a lock is never stale.
package lock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/text"
)

// Mode is Shared or Exclusive.
type Mode int

// Commands that use a thing share its lock. A command that changes or removes it takes the lock
// exclusively.
const (
	Shared    Mode = unix.LOCK_SH
	Exclusive Mode = unix.LOCK_EX
)

// ErrBusy is wrapped by the error for a lock that someone else holds.
var ErrBusy = errors.New("in use")

// ErrNoRoom means that the disk is too full to create a lock file. So nobody else holds that lock, and
// a verb that frees space may continue without it.
var ErrNoRoom = unix.ENOSPC

// timeout is how long Take waits. It is enough for holders that need a lock only briefly.
const timeout = time.Second

// Lock is a held lock.
type Lock struct{ file *os.File }

// Dir is the directory of lock files in a data directory.
type Dir string

// In returns the locks of a data directory.
func In(datadir string) Dir { return Dir(filepath.Join(datadir, "locks")) }

func (d Dir) path(kind, name string) string { return filepath.Join(string(d), kind, name+".lock") }

// Take locks a named thing. If it is still busy after a second, the error names the holder.
func (d Dir) Take(ctx context.Context, kind, name string, mode Mode) (*Lock, error) {
	brief, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	l, err := d.Wait(brief, kind, name, mode)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return nil, fault.Errorf("%q is %w by %s", name, ErrBusy, holders(d.path(kind, name))).
			Hint("try again when that has finished")
	}
	return l, err
}

// Wait locks a named thing, however long that takes.
func (d Dir) Wait(ctx context.Context, kind, name string, mode Mode) (*Lock, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if l, err := d.Try(kind, name, mode); !errors.Is(err, ErrBusy) {
			return l, err
		}
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(pause):
		}
	}
}

// AwaitRelease sleeps in the kernel until a lock has no exclusive holder. Unlike Wait it does not
// poll, so it suits a wait of hours. It takes no lock.
func (d Dir) AwaitRelease(ctx context.Context, kind, name string) error {
	f, err := os.Open(d.path(kind, name))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	released := make(chan error, 1)
	go func() {
		err := error(unix.EINTR)
		for err == unix.EINTR {
			err = unix.Flock(int(f.Fd()), unix.LOCK_SH)
		}
		f.Close()
		released <- err
	}()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-released:
		return err
	}
}

// Held lists the names of one kind that are locked now. It clears the files of killed holders.
func (d Dir) Held(kind string) (names []string) {
	entries, _ := os.ReadDir(filepath.Join(string(d), kind)) // without the directory, nothing is locked
	for _, entry := range entries {
		name := strings.TrimSuffix(entry.Name(), ".lock")
		l, err := d.Try(kind, name, Exclusive)
		if l.Release(); errors.Is(err, ErrBusy) {
			names = append(names, name)
		}
	}
	return names
}

// Try locks a named thing at once, or returns ErrBusy.
func (d Dir) Try(kind, name string, mode Mode) (*Lock, error) {
	path := d.path(kind, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	for {
		f, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
		if err != nil {
			return nil, err
		}
		if err = File(f, mode); err == nil {
			return &Lock{f}, nil
		}
		f.Close()
		if !errors.Is(err, os.ErrNotExist) {
			return nil, err
		}
	}
}

// File locks an open file or directory at once. It returns ErrBusy, or
// os.ErrNotExist if the last holder has taken it from its path.
func File(f *os.File, mode Mode) error {
	if err := unix.Flock(int(f.Fd()), int(mode)|unix.LOCK_NB); err == unix.EWOULDBLOCK {
		return ErrBusy
	} else if err != nil {
		return &os.PathError{Op: "lock", Path: f.Name(), Err: err}
	}
	held, err := f.Stat()
	if err != nil {
		return err
	}
	if now, err := os.Stat(f.Name()); err != nil || !os.SameFile(held, now) {
		return os.ErrNotExist
	}
	return nil
}

// Release unlocks. The last holder removes the file. Releasing twice, or
// releasing nil, does nothing.
func (l *Lock) Release() {
	if l == nil || l.file == nil {
		return
	}
	if File(l.file, Exclusive) == nil {
		_ = os.Remove(l.file.Name()) // a file that stays is used again
	}
	l.file.Close()
	l.file = nil
}

// holders names the processes that have a file locked. It asks the kernel, so the answer is never
// stale.
func holders(path string) string {
	var st unix.Stat_t
	var found []string
	table, err := os.ReadFile("/proc/locks")
	if err == nil && unix.Stat(path, &st) == nil {
		for line := range strings.Lines(string(table)) {
			f := strings.Fields(line) // 1: FLOCK ADVISORY WRITE PID MAJOR:MINOR:INODE 0 EOF
			if len(f) < 6 || f[1] != "FLOCK" || !strings.HasSuffix(f[5], fmt.Sprintf(":%d", st.Ino)) {
				continue
			}
			if cmdline, err := os.ReadFile("/proc/" + f[4] + "/cmdline"); err == nil {
				found = append(found, fmt.Sprintf("PID %s (%s)", f[4], describe(string(cmdline))))
			}
		}
	}
	if len(found) == 0 {
		return "another process"
	}
	return text.And(found)
}

// describe shortens a command line to what identifies it. Values after "=" are
// often passwords.
func describe(cmdline string) string {
	words := strings.Split(strings.TrimSuffix(cmdline, "\x00"), "\x00")
	words[0] = filepath.Base(words[0])
	for i, word := range words {
		if key, _, ok := strings.Cut(word, "="); ok {
			words[i] = key + "=..."
		}
	}
	return text.Printable(strings.Join(words[:min(len(words), 8)], " "))
}

// Set is a number of held locks that are released together.
type Set []*Lock

// Add takes the results of Take, Wait or Try, keeps the lock, and returns the error.
func (s *Set) Add(l *Lock, err error) error {
	*s = append(*s, l)
	return err
}

// Release releases every lock, the last one first.
func (s *Set) Release() {
	for _, l := range slices.Backward(*s) {
		l.Release()
	}
}
