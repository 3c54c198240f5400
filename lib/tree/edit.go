package tree

import (
	"errors"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// MkdirAll creates a directory and its parents, with mode 0755 whatever the umask.
func (r *Root) MkdirAll(name string) error {
	fd, err := r.ensureDir(name)
	if err == nil {
		unix.Close(fd)
	}
	return err
}

// ensureDir opens a directory, and first makes it if it is missing.
func (r *Root) ensureDir(name string) (int, error) {
	const flags = unix.O_RDONLY | unix.O_DIRECTORY
	fd, err := r.open(name, flags)
	if !errors.Is(err, unix.ENOENT) {
		return fd, err
	}
	// A dangling symlink on the way says where the directory belongs.
	if name, err = r.Resolve(name); err != nil {
		return -1, err
	}
	if name == "/" {
		return -1, pathError("mkdir", name, unix.ENOENT)
	}
	parent, err := r.ensureDir(path.Dir(name))
	if err != nil {
		return -1, err
	}
	defer unix.Close(parent)
	made := unix.Mkdirat(parent, path.Base(name), 0o755)
	if made != nil && made != unix.EEXIST {
		return -1, pathError("mkdir", name, made)
	}
	if fd, err = r.open(name, flags); err == nil && made == nil {
		if err = pathError("chmod", name, unix.Fchmod(fd, 0o755)); err != nil {
			unix.Close(fd)
		}
	}
	return fd, err
}

// replace removes the last element of name without following it, and calls create to put something
// else there.
func (r *Root) replace(name string, create func(dir int, base string) error) error {
	dir, err := r.ensureDir(path.Dir(name))
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	if err := removeAt(dir, path.Base(name)); err != nil {
		return err
	}
	return pathError("create", name, create(dir, path.Base(name)))
}

// WriteFile puts a new regular file in the place of whatever name was.
func (r *Root) WriteFile(name string, data []byte, mode os.FileMode) error {
	return r.replace(name, func(dir int, base string) error {
		fd, err := unix.Openat(dir, base, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return err
		}
		f := os.NewFile(uintptr(fd), name)
		_, err = f.Write(data)
		return errors.Join(err, f.Chmod(mode), f.Close())
	})
}

// Symlink puts a symlink in the place of whatever name was.
func (r *Root) Symlink(target, name string) error {
	return r.replace(name, func(dir int, base string) error { return unix.Symlinkat(target, dir, base) })
}

// RemoveAll removes a path in the root, as the function RemoveAll does.
func (r *Root) RemoveAll(name string) error {
	dir, err := r.open(path.Dir(name), unix.O_RDONLY|unix.O_DIRECTORY)
	if Absent(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer unix.Close(dir)
	return removeAt(dir, path.Base(name))
}

// Sync makes all that was written to the root's filesystem durable.
func (r *Root) Sync() error { return pathError("sync", r.dir.Name(), unix.Syncfs(int(r.dir.Fd()))) }

// Overwrite replaces the content of a regular file, and keeps its inode.
func (r *Root) Overwrite(name string, data []byte) error {
	old, err := r.OpenRegular(name)
	if err != nil {
		return err
	}
	defer old.Close()
	f, err := os.OpenFile(FDPath(old), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Truncate(int64(len(data))), f.Close())
}
