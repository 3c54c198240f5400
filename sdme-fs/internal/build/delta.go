package build

import (
	"context"
	"io"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/stepcache"
	"sdme/lib/tree"
)

// version tells whether a file has changed.
type version struct {
	inode uint64
	ctime int64
}

// upperState is the version of each path in an upper layer.
type upperState map[string]version

// scan reads an upper layer, without the journal. When it returns, the clock has moved past every ctime
// in it, so that any later change shows.
func scan(ctx context.Context, dir string) (upperState, error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	state, newest := upperState{}, int64(0)
	err = tree.Walker{Shallow: true, Skip: func(path string, st *unix.Stat_t) bool {
		if path != "/var/log/journal" && tree.Within(path, "/var/log/journal") {
			return true
		}
		state[path] = version{}
		if st.Mode&unix.S_IFMT != unix.S_IFCHR || st.Rdev != 0 { // all whiteouts are links to one inode
			state[path], newest = version{st.Ino, st.Ctim.Nano()}, max(newest, st.Ctim.Nano())
		}
		return false
	}}.Walk(ctx, root, "/", "/", tree.Discard)
	var now unix.Timespec
	for range 20 {
		if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) != nil || now.Nano() > newest {
			break
		}
		time.Sleep(time.Millisecond)
	}
	return state, err
}

// since returns the paths that are new or changed, with their parents and their other hard links, and the
// topmost paths that are gone.
func (now upperState) since(before upperState) (changed map[string]bool, removed []string) {
	inodes := map[uint64]bool{}
	for name, v := range now {
		if old, existed := before[name]; (!existed || old != v) && v.inode != 0 {
			inodes[v.inode] = true
		}
	}
	changed = map[string]bool{"/": true}
	for name, v := range now {
		if old, existed := before[name]; !existed || old != v || inodes[v.inode] {
			for ; !changed[name]; name = path.Dir(name) {
				changed[name] = true
			}
		}
	}
	for name := range before {
		_, stays := now[name]
		if _, parentStays := now[path.Dir(name)]; !stays && parentStays {
			removed = append(removed, name)
		}
	}
	return changed, removed
}

// store puts what a step has changed into the cache.
func (b *Build) store(ctx context.Context, x *box, s *step, after *stepcache.Entry) (*stepcache.Entry, error) {
	if b.uncacheable {
		return after, nil
	}
	now, err := scan(ctx, x.upperDir())
	if err != nil {
		return nil, err
	}
	changed, removed := now.since(x.upper)
	x.upper = now
	entry, err := b.cache.Put(s.key, after, stepcache.Entry{Text: s.At.String(), Removed: removed,
		Services: x.services}, func(dir string) error {
		return copyUpper(ctx, x.upperDir(), dir, nil, func(name string) bool { return changed[name] })
	})
	if err == nil {
		b.made[s.key] = entry
	}
	return entry, err
}

// restore applies a cached step to an upper layer that is not mounted.
func restore(ctx context.Context, entry *stepcache.Entry, upper string) error {
	// The container's machine ID is also on its command line.
	err := copyUpper(ctx, entry.Files(), upper, entry.Removed,
		func(name string) bool { return name != "/etc/machine-id" })
	if err == nil && !entry.IsCurrent() {
		return fault.Errorf("another build has replaced a cached step").Hint("run this one again")
	}
	return err
}

// copyUpper removes paths from one upper layer, and then copies those that are wanted from another.
func copyUpper(ctx context.Context, from, to string, removed []string, wanted func(string) bool) error {
	source, err := tree.OpenRoot(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := tree.OpenRoot(to)
	if err != nil {
		return err
	}
	defer target.Close()
	for _, name := range removed {
		// If its parent has become a symlink, the path now names another file.
		if st := source.StatExact(path.Dir(name)); st == nil || st.Mode&unix.S_IFMT == unix.S_IFDIR {
			if err := target.RemoveAll(name); err != nil && !tree.Absent(err) {
				return err
			}
		}
	}
	w := tree.NewWriter(target)
	defer w.Close()
	w.Verbatim = true
	walker := tree.Walker{Verbatim: true, Skip: func(name string, _ *unix.Stat_t) bool { return !wanted(name) }}
	err = walker.Walk(ctx, source, "/", "/", func(e *tree.Entry, content io.Reader) error {
		if e.IsDir() {
			dropStaleXattrs(target, e)
		} else if e.Type() == unix.S_IFCHR {
			e.LinkTo = "" // whiteouts are hard links to one inode, which need not be preserved
		}
		return w.Add(e, content)
	})
	if err != nil {
		return err
	}
	return w.Finish()
}

// dropStaleXattrs removes the extended attributes of an existing directory that its new version does
// not have.
func dropStaleXattrs(target *tree.Root, e *tree.Entry) {
	dir, err := target.Open(e.Path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return
	}
	defer dir.Close()
	names := make([]byte, 64<<10)
	n, _ := unix.Flistxattr(int(dir.Fd()), names)
	for name := range strings.SplitSeq(string(names[:max(n, 0)]), "\x00") {
		if _, kept := e.Xattrs[name]; !kept && name != "" {
			_ = unix.Fremovexattr(int(dir.Fd()), name) // only security labels cannot be removed
		}
	}
}
