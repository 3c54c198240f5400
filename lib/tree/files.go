package tree

import (
	"bytes"
	"io"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// SameBytes reports whether two files start with the same size bytes.
func SameBytes(first, second *os.File, size int64) (bool, error) {
	chunk := min(size, 256<<10)
	x, y := make([]byte, chunk), make([]byte, chunk)
	for done := int64(0); done < size; done += chunk {
		n, err := first.ReadAt(x, done)
		if err != nil && err != io.EOF {
			return false, err
		}
		m, err := second.ReadAt(y, done)
		if err != nil && err != io.EOF {
			return false, err
		}
		if !bytes.Equal(x[:n], y[:m]) {
			return false, nil
		}
	}
	return true, nil
}

// CanReflink reports whether the filesystem of a trusted directory lets files share their blocks.
func CanReflink(dir string) bool {
	var files [2]int
	for i := range files {
		fd, err := unix.Open(dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return false
		}
		defer unix.Close(fd)
		files[i] = fd
	}
	return unix.IoctlFileClone(files[0], files[1]) == nil
}

// OpenExact is like Open, but fails if any element of the path is a symlink. With O_PATH and
// O_NOFOLLOW, the last element may be one.
func (r *Root) OpenExact(name string, flags int) (*os.File, error) {
	fd, err := openIn(int(r.dir.Fd()), name, flags, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// StatExact describes a path without following any symlink. It is nil if the path cannot be reached.
func (r *Root) StatExact(name string) *unix.Stat_t {
	fd, err := openIn(int(r.dir.Fd()), name, unix.O_PATH|unix.O_NOFOLLOW, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return nil
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return nil
	}
	return &st
}

// Link gives an open file a further name in the root. It follows no symlink.
func (r *Root) Link(file *os.File, name string) error {
	dir, err := r.OpenExact(path.Dir(name), unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	return pathError("link", name, unix.Linkat(int(file.Fd()), "", int(dir.Fd()), path.Base(name), unix.AT_EMPTY_PATH))
}
