// Package stepcache stores what each step of a build has changed, and the directories of RUN
// --mount=type=cache.
package stepcache

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sdme/lib/datadir"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/size"
	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Cache is the directory steps/ of a data directory. Builds hold its lock shared, and whatever removes
// entries holds it exclusively.
type Cache struct{ Data datadir.Dir }

// Dir is where the entries are.
func (c Cache) Dir() string { return c.Data.Path("steps") }

// Use keeps every entry from being removed until the lock is released.
func (c Cache) Use(ctx context.Context) (*lock.Lock, error) {
	return c.Data.Locks().Wait(ctx, datadir.LockSteps, "all", lock.Shared)
}

// Entry is the result of one step, or a cache mount.
type Entry struct {
	// ID is new each time that a step runs, even with the same key.
	ID string
	// Text is the instruction, for people.
	Text string
	// Removed are the paths that the step has taken out of the upper layer.
	Removed []string
	// Services are the units that earlier steps and this one have left running.
	Services []string
	// bootID is set until the files have been synced. They cannot be trusted after a crash.
	bootID string

	Dir      string
	LastUsed time.Time
}

func (e *Entry) fields() []state.Field {
	return []state.Field{
		state.String("ID", &e.ID), state.String("TEXT", &e.Text), state.Strings("REMOVED", ',', &e.Removed),
		state.Strings("SERVICES", ',', &e.Services), state.String("BOOT_ID", &e.bootID),
	}
}

// Files is the directory with what the step has added to the upper layer.
func (e *Entry) Files() string { return e.Dir + "/files" }

// write replaces the entry's state file. That is not synced, since a damaged entry is only a miss.
func (e *Entry) write(dir string) error {
	file := state.File{}
	file.Store(e.fields()...)
	temporary := dir + "/state." + name.Random()
	if err := os.WriteFile(temporary, file.Bytes(), 0o600); err != nil {
		return err
	}
	return os.Rename(temporary, dir+"/state")
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return cmp.Or(strings.TrimSpace(string(id)), name.Random()) // without one, nothing unsynced is trusted
}

// path names an entry by its key and by the entry that it was made on top of.
func (c Cache) path(key string, after *Entry) string {
	if after != nil {
		key += after.ID
	}
	return fmt.Sprintf("%s/%x", c.Dir(), sha256.Sum256([]byte(key)))
}

func read(dir string) *Entry {
	e := &Entry{Dir: dir}
	if info, err := os.Stat(dir); err == nil {
		e.LastUsed = info.ModTime()
	}
	if _, err := state.Read(dir+"/state", e.fields()...); err != nil || e.bootID != "" && e.bootID != bootID() {
		e.ID = ""
	}
	return e
}

// Find returns the entry for a step that follows another, or with nil the base. It returns nil for a miss.
func (c Cache) Find(key string, after *Entry) *Entry {
	e := read(c.path(key, after))
	if e.ID == "" {
		return nil
	}
	_ = os.Chtimes(e.Dir, time.Time{}, time.Now()) // at worst it is removed early
	return e
}

// IsCurrent reports whether no other build has replaced the entry.
func (e *Entry) IsCurrent() bool { return read(e.Dir).ID == e.ID }

// Put stores an entry, in place of one with the same key. fill writes its files into a directory.
func (c Cache) Put(key string, after *Entry, e Entry, fill func(dir string) error) (*Entry, error) {
	e.ID, e.Dir, e.bootID = name.Random(), c.path(key, after), bootID()
	staged, err := txn.Begin(e.Dir, "step")
	if err != nil {
		return nil, err
	}
	defer staged.Abort()
	if err := os.Mkdir(staged.Path+"/files", 0o755); err != nil {
		return nil, err
	}
	if err := fill(staged.Path + "/files"); err != nil {
		return nil, err
	}
	if err := errors.Join(e.write(staged.Path), txn.Discard(e.Dir)); err != nil {
		return nil, err
	}
	if err := os.Rename(staged.Path, e.Dir); err != nil && !errors.Is(err, fs.ErrExist) { // another build was faster
		return nil, err
	}
	return &e, nil
}

// MarkSynced lets an entry outlive a reboot. The caller has synced the filesystem.
func (e *Entry) MarkSynced() error {
	if e.bootID == "" || !e.IsCurrent() {
		return nil
	}
	e.bootID = ""
	return e.write(e.Dir)
}

// Sized is an entry with the bytes of its files.
type Sized struct {
	*Entry
	Size size.Bytes
}

// List returns the entries, the most recently used first.
func (c Cache) List(ctx context.Context) (entries []Sized, total size.Bytes) {
	dirs, _ := filepath.Glob(c.Dir() + "/[0-9a-f]*") // the pattern is valid
	for _, dir := range dirs {
		bytes, _ := tree.Size(ctx, dir) // it may just have been removed
		entries, total = append(entries, Sized{read(dir), size.Bytes(bytes)}), total+size.Bytes(bytes)
	}
	slices.SortStableFunc(entries, func(a, b Sized) int { return b.LastUsed.Compare(a.LastUsed) })
	return entries, total
}

// Trim removes the least recently used entries until the rest fit a limit. It returns lock.ErrBusy while
// a build is running.
func (c Cache) Trim(ctx context.Context, limit size.Bytes) (freed size.Bytes, err error) {
	held, err := c.Data.Locks().Try(datadir.LockSteps, "all", lock.Exclusive)
	if err != nil && !errors.Is(err, lock.ErrNoRoom) {
		return 0, err
	}
	defer held.Release()
	entries, total := c.List(ctx)
	for _, e := range slices.Backward(entries) {
		if total-freed > limit || limit == 0 || e.ID == "" {
			if err := txn.Discard(e.Dir); err != nil {
				return freed, err
			}
			freed += e.Size
		}
	}
	return freed, nil
}
