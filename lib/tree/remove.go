package tree

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ErrMounted means that removal met a mount point, and went no further.
var ErrMounted = errors.New("something is mounted there")

// maxOpenDepth bounds the descriptors that a removal holds.
const maxOpenDepth = 128

// RemoveAll removes a path and all below it. It follows no symlink, enters no
// mount, and copes with immutable files and with any depth.
func RemoveAll(name string) error {
	parent, err := OpenRoot(filepath.Dir(name))
	if Absent(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer parent.Close()
	return parent.RemoveAll(filepath.Base(name))
}

func removeAt(dir int, name string) error {
	if name == "." || name == ".." || name == "/" {
		return pathError("remove", name, unix.EINVAL)
	}
	return removeEntry(dir, name, -1, 0)
}

// removeEntry removes one name. Top is the outermost directory being removed.
func removeEntry(dir int, name string, top, depth int) error {
	unlink := func(flags int) error {
		return despiteImmutable(dir, name, depth > 0, func() error { return unix.Unlinkat(dir, name, flags) })
	}
	err := unlink(0)
	switch {
	case err != unix.EISDIR:
	case depth >= maxOpenDepth:
		// A directory that is too deep is moved to the top, where a later pass removes it.
		err = despiteImmutable(dir, name, true, func() error {
			return unix.Renameat(dir, name, top, "deep-"+fmt.Sprint(rand.Uint64()))
		})
	default:
		for err = unlink(unix.AT_REMOVEDIR); err == unix.ENOTEMPTY; err = unlink(unix.AT_REMOVEDIR) {
			if err := empty(dir, name, top, depth); err != nil {
				return err
			}
		}
	}
	switch err {
	case unix.ENOENT:
		return nil
	case unix.EBUSY:
		err = ErrMounted
	}
	return pathError("remove", name, err)
}

func openChild(dir int, name string, flags uint64) (int, error) {
	return unix.Openat2(dir, name, &unix.OpenHow{
		Flags:   flags | unix.O_CLOEXEC | unix.O_NOFOLLOW,
		Resolve: unix.RESOLVE_NO_XDEV | unix.RESOLVE_BENEATH,
	})
}

func empty(parent int, name string, top, depth int) error {
	fd, err := openChild(parent, name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err == unix.EXDEV {
		err = ErrMounted
	}
	if err != nil {
		return pathError("remove", name, err)
	}
	dir := os.NewFile(uintptr(fd), name)
	defer dir.Close()
	if top < 0 {
		top = fd
	}
	names, err := dir.Readdirnames(-1)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		// Without this, a directory with entries that cannot be listed would be tried forever.
		if unix.Unlinkat(parent, name, unix.AT_REMOVEDIR) == unix.ENOTEMPTY {
			return pathError("remove", name, unix.ENOTEMPTY)
		}
	}
	for _, child := range names {
		if err := removeEntry(fd, child, top, depth+1); err != nil {
			if failed := (*os.PathError)(nil); errors.As(err, &failed) {
				failed.Path = name + "/" + failed.Path
			}
			return err
		}
	}
	return nil
}

// despiteImmutable runs op. If that is not permitted, it clears the immutable and append-only flags
// and runs op again. The parent's flags are cleared only if it is being removed too.
func despiteImmutable(dir int, name string, parentToo bool, op func() error) error {
	if err := op(); err != unix.EPERM {
		return err
	}
	if parentToo {
		clearImmutable(dir)
	}
	if handle, err := openChild(dir, name, unix.O_PATH); err == nil {
		defer unix.Close(handle)
		if f, err := reopenRegular(handle, name); err == nil {
			clearImmutable(int(f.Fd()))
			f.Close()
		} else if fd, err := openChild(dir, name, unix.O_RDONLY|unix.O_DIRECTORY); err == nil {
			clearImmutable(fd)
			unix.Close(fd)
		}
	}
	return op()
}

func clearImmutable(fd int) {
	const immutable, appendOnly = 0x10, 0x20
	if flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS); err == nil {
		// If this fails, so does the removal, which says so.
		_ = unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags&^(immutable|appendOnly)))
	}
}
