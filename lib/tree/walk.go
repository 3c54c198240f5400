package tree

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Walker reads a tree. It holds descriptors and follows no symlink, so changes to the tree during the
// walk cannot lead it outside.
type Walker struct {
	// Skip leaves a path out, with all below it.
	Skip func(path string, st *unix.Stat_t) bool
	// Shallow gives only what stat knows: no content, link targets or attributes.
	Shallow bool
	// Verbatim keeps the attributes that Xattrs leaves out, to copy an upper layer.
	Verbatim bool

	ctx   context.Context
	sink  Sink
	links map[[2]uint64]string
}

// Walk passes the path from, and everything below it, to sink in sorted order. In the entries' paths,
// from is replaced by as. A sink may return fs.SkipDir for a directory.
func (w Walker) Walk(ctx context.Context, root *Root, from, as string, sink Sink) error {
	w.ctx, w.sink, w.links = ctx, sink, map[[2]uint64]string{}
	handle, err := root.open(from, unix.O_PATH|unix.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer unix.Close(handle)
	return w.visit(handle, as, 0)
}

func (w *Walker) visit(handle int, name string, parentDevice uint64) error {
	if err := context.Cause(w.ctx); err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstat(handle, &st); err != nil {
		return pathError("stat", name, err)
	}
	if w.Skip != nil && w.Skip(name, &st) {
		return nil
	}
	e := entryOf(name, &st)
	if st.Nlink > 1 && !e.IsDir() {
		inode := [2]uint64{st.Dev, st.Ino}
		if e.LinkTo = w.links[inode]; e.LinkTo == "" {
			w.links[inode] = name
		}
	}
	if w.Shallow && !e.IsDir() {
		return w.sink(e, nil)
	}
	f, err := describe(handle, e)
	if err != nil {
		return err
	}
	if !w.Verbatim {
		onlyPortable(e.Xattrs)
	}
	if f == nil {
		return w.sink(e, nil)
	}
	defer f.Close()
	if !e.IsDir() {
		return w.sink(e, f)
	}
	if err := w.sink(e, nil); errors.Is(err, fs.SkipDir) {
		return nil
	} else if err != nil {
		return err
	}
	if st.Dev != parentDevice && isVirtual(handle) {
		return nil
	}
	return w.descend(f, name, st.Dev)
}

func (w *Walker) descend(dir *os.File, name string, device uint64) error {
	children, err := dir.Readdirnames(-1)
	if err != nil {
		return err
	}
	slices.Sort(children)
	fd := int(dir.Fd())
	for _, child := range children {
		handle, err := unix.Openat(fd, child, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err == unix.ENOENT {
			continue // removed since it was listed
		} else if err != nil {
			return pathError("open", path.Join(name, child), err)
		}
		err = w.visit(handle, path.Join(name, child), device)
		unix.Close(handle)
		if err != nil {
			return err
		}
	}
	return nil
}

// describe adds the link target and the extended attributes to an entry. It returns the open file for
// a regular file or directory, and nil for other types.
func describe(handle int, e *Entry) (f *os.File, err error) {
	if e.Type() != unix.S_IFREG && !e.IsDir() {
		if e.Type() == unix.S_IFLNK {
			e.Target, err = readlink(handle, "")
		}
		// The /proc path of an O_PATH descriptor refers to a symlink itself, and not to its target.
		if self := fdPath(handle); err == nil {
			e.Xattrs, err = readXattrs(self, func(buf []byte) (int, error) {
				return unix.Listxattr(self, buf)
			}, unix.Getxattr)
		}
		return nil, pathError("read", e.Path, err)
	}
	fd, err := unix.Open(fdPath(handle), unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOATIME, 0)
	if err == unix.EPERM {
		fd, err = unix.Open(fdPath(handle), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return nil, pathError("open", e.Path, err)
	}
	if e.Xattrs, err = openXattrs(fd); err != nil {
		unix.Close(fd)
		return nil, pathError("read", e.Path, err)
	}
	return os.NewFile(uintptr(fd), e.Path), nil
}

// Entry describes one path, without following its last element.
func (r *Root) Entry(name string) (*Entry, error) {
	// A name in the root's own directory cannot lead out of it. Most have no attributes, and need no opening.
	if !strings.Contains(name, "/") && name != ".." && name != "" {
		var st unix.Stat_t
		if err := unix.Fstatat(int(r.dir.Fd()), name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return nil, pathError("stat", name, err)
		} else if e := entryOf(name, &st); e.Type() != unix.S_IFLNK && r.lacksXattrs(name) {
			return e, nil
		}
	}
	handle, err := r.open(name, unix.O_PATH|unix.O_NOFOLLOW)
	if err != nil {
		return nil, err
	}
	defer unix.Close(handle)
	var st unix.Stat_t
	if err := unix.Fstat(handle, &st); err != nil {
		return nil, pathError("stat", name, err)
	}
	e := entryOf(name, &st)
	f, err := describe(handle, e)
	f.Close()
	onlyPortable(e.Xattrs)
	return e, err
}

// isVirtual recognizes the kernel's own filesystems, whose files are not stored data.
func isVirtual(fd int) bool {
	var st unix.Statfs_t
	return unix.Fstatfs(fd, &st) == nil && slices.Contains([]uint32{
		unix.PROC_SUPER_MAGIC, unix.SYSFS_MAGIC, unix.CGROUP2_SUPER_MAGIC, unix.CGROUP_SUPER_MAGIC,
		unix.DEVPTS_SUPER_MAGIC,
	}, uint32(st.Type))
}

// Size adds up the regular files at and below a path.
func Size(ctx context.Context, dir string) (total int64, err error) {
	root, err := OpenRoot(path.Dir(dir))
	if err != nil {
		return 0, err
	}
	defer root.Close()
	count := func(_ string, st *unix.Stat_t) bool {
		if st.Mode&unix.S_IFMT == unix.S_IFREG {
			total += min(st.Size, st.Blocks*512) / int64(max(st.Nlink, 1))
		}
		return st.Mode&unix.S_IFMT != unix.S_IFDIR
	}
	err = Walker{Skip: count, Shallow: true}.Walk(ctx, root, path.Base(dir), "/", Discard)
	return total, err
}
