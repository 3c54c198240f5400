package private

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/mount"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// trusted are large directories that a package manager fills with public files. They are not read,
// except for /usr/local.
var trusted = []string{"/usr", "/nix/store", "/gnu/store", "/var/lib/flatpak"}

// scanner walks the host's files on several threads. It never enters a private directory.
type scanner struct {
	*Set
	ctx context.Context
	// decided are the paths that are not looked at, because they are hidden or shown as a whole.
	decided map[string]bool
	mu      sync.Mutex
	failure error
	workers sync.WaitGroup
	idle    chan struct{}
}

func (set *Set) scan(ctx context.Context, s *spec.Spec, mounts mount.Table) error {
	w := &scanner{Set: set, ctx: ctx, decided: map[string]bool{}, idle: make(chan struct{}, runtime.NumCPU())}
	for _, path := range slices.Concat(set.Own, set.Files, set.Dirs, s.Shown, s.OpaqueDirs, trusted) {
		w.decided[path] = true
	}
	for _, m := range mounts {
		point := m.Mountpoint
		if point == "/" || !slices.Contains(kernelDirs, point) && withinAny(point, kernelDirs) {
			continue
		}
		set.MountPoints = append(set.MountPoints, point)
		if !slices.Contains(s.Submounts, point) {
			w.decided[point] = true
		}
	}
	w.walk("/")
	if !w.decided["/usr/local"] && isDir("/usr/local") && !withinAny("/usr/local", s.Hidden) {
		w.walk("/usr/local")
	}
	w.workers.Wait()
	if err := context.Cause(ctx); err != nil {
		return err
	}
	return w.failure
}

func (w *scanner) add(list *[]string, path string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	*list = append(*list, path)
}

// walk hides a directory that it cannot list, because anything may be in it.
func (w *scanner) walk(path string) {
	if w.ctx.Err() != nil {
		return
	}
	// os.Open would make five more system calls.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	var subdirs []string
	if tree.Absent(err) {
		return
	} else if err != nil {
		err = &fs.PathError{Op: "open", Path: path, Err: err}
	} else {
		dir := os.NewFile(uintptr(fd), path)
		subdirs, err = w.read(dir, strings.TrimSuffix(path, "/")+"/")
		dir.Close()
	}
	if errors.Is(err, fs.ErrPermission) && path != "/" {
		w.add(&w.Dirs, path)
		return
	} else if err != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.failure = fault.Errorf("cannot look for private files: %w", err).Hint("leave that directory out with --hide")
		return
	}
	for _, subdir := range subdirs {
		select {
		case w.idle <- struct{}{}:
			w.workers.Go(func() {
				w.walk(subdir)
				<-w.idle
			})
		default:
			w.walk(subdir)
		}
	}
}

// maxDepth keeps paths short enough to be hidden. Any user can make a deeper tree under /tmp.
const maxDepth = 2048

// read sorts a directory's entries, and returns the directories among them that are public.
func (w *scanner) read(dir *os.File, prefix string) (public []string, err error) {
	names, err := dir.Readdirnames(-1)
	fd := int(dir.Fd())
	for _, name := range names {
		var st unix.Stat_t
		path := prefix + name
		if w.decided[path] {
			continue
		}
		switch err := unix.Fstatat(fd, name, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT); {
		case err == unix.ENOENT:
		case st.Mode&unix.S_IFMT == unix.S_IFDIR && st.Mode&0o005 == 0o005 && len(path) < maxDepth:
			public = append(public, path)
		case st.Mode&unix.S_IFMT == unix.S_IFDIR:
			w.add(&w.Dirs, path)
		case err != nil || st.Mode&0o004 == 0:
			w.add(&w.Files, path)
		}
	}
	return public, err
}
