// Package tree reads and writes untrusted file trees. Every path is resolved inside a Root, as it
// would be for a process chrooted there.
package tree

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Root is an open directory that paths cannot leave.
type Root struct{ dir *os.File }

// OpenRoot opens a directory. The path to it is trusted.
func OpenRoot(dir string) (*Root, error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	return &Root{f}, nil
}

// NewRoot takes over an open directory.
func NewRoot(dir *os.File) *Root { return &Root{dir} }

// Close releases the directory.
func (r *Root) Close() error { return r.dir.Close() }

// Path names the root for this process, for as long as it is open.
func (r *Root) Path() string { return FDPath(r.dir) }

// FDPath names an open file in a way that needs no escaping and cannot be swapped.
func FDPath(f *os.File) string { return fdPath(int(f.Fd())) }

func fdPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

func (r *Root) open(name string, flags int) (int, error) {
	fd, err := openIn(int(r.dir.Fd()), cmp.Or(name, "."), flags, unix.RESOLVE_NO_MAGICLINKS)
	return fd, pathError("open", name, err)
}

func openIn(root int, name string, flags int, resolve uint64) (int, error) {
	// A path that is too long for the kernel is opened in parts, each confined to the part before it.
	if cut := strings.LastIndexByte(name[:min(len(name), unix.PathMax-1)], '/'); len(name) >= unix.PathMax && cut > 0 {
		part, err := openIn(root, name[:cut], unix.O_PATH|unix.O_DIRECTORY, resolve)
		if err != nil {
			return -1, err
		}
		defer unix.Close(part)
		return openIn(part, name[cut:], flags, resolve)
	}
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_IN_ROOT | resolve}
	for attempt := 0; ; attempt++ {
		// The kernel returns EAGAIN for ".." whenever anything is renamed or mounted during the
		// lookup.
		fd, err := unix.Openat2(root, name, &how)
		if (err != unix.EAGAIN && err != unix.EINTR) || attempt > 10000 {
			return fd, err
		}
	}
}

// Open opens a path with the given open(2) flags. It creates nothing.
func (r *Root) Open(name string, flags int) (*os.File, error) {
	fd, err := r.open(name, flags)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Sub opens a directory as a root of its own.
func (r *Root) Sub(name string) (*Root, error) {
	dir, err := r.Open(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	return &Root{dir}, nil
}

// Stat describes what a path leads to.
func (r *Root) Stat(name string) (unix.Stat_t, error) { return r.stat(name, 0) }

// Lstat describes a path itself, even if it is a symlink.
func (r *Root) Lstat(name string) (unix.Stat_t, error) { return r.stat(name, unix.O_NOFOLLOW) }

func (r *Root) stat(name string, flags int) (st unix.Stat_t, err error) {
	if name == "/" {
		return st, pathError("stat", name, unix.Fstat(int(r.dir.Fd()), &st))
	}
	fd, err := r.open(name, unix.O_PATH|flags)
	if err != nil {
		return st, err
	}
	defer unix.Close(fd)
	return st, pathError("stat", name, unix.Fstat(fd, &st))
}

// Exists reports whether a path leads anywhere.
func (r *Root) Exists(name string) bool {
	_, err := r.Stat(name)
	return err == nil
}

// IsDir reports whether a path leads to a directory.
func (r *Root) IsDir(name string) bool {
	st, err := r.Stat(name)
	return err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}

// OpenRegular opens a regular file for reading. It checks the type first, because opening a FIFO
// blocks, and opening a device can act on the host.
func (r *Root) OpenRegular(name string) (*os.File, error) {
	fd, err := r.open(name, unix.O_PATH)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	return reopenRegular(fd, name)
}

func reopenRegular(handle int, name string) (*os.File, error) {
	var st unix.Stat_t
	if err := unix.Fstat(handle, &st); err != nil {
		return nil, pathError("stat", name, err)
	}
	if st.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil, pathError("open", name, errors.New("not a regular file"))
	}
	fd, err := unix.Open(fdPath(handle), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// ReadFile reads a regular file of at most limit bytes.
func (r *Root) ReadFile(name string, limit int64) ([]byte, error) {
	f, err := r.OpenRegular(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err == nil && int64(len(data)) > limit {
		return nil, pathError("read", name, fmt.Errorf("larger than %d bytes", limit))
	}
	return data, err
}

// ReadDir lists the names in a directory, in no particular order.
func (r *Root) ReadDir(name string) ([]string, error) {
	dir, err := r.Open(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(-1)
}

// Readlink returns the target of a symlink.
func (r *Root) Readlink(name string) (string, error) {
	fd, err := r.open(name, unix.O_PATH|unix.O_NOFOLLOW)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	target, err := readlink(fd, "")
	return target, pathError("readlink", name, err)
}

func readlink(dir int, name string) (string, error) {
	var buf [unix.PathMax]byte
	n, err := unix.Readlinkat(dir, name, buf[:])
	return string(buf[:max(n, 0)]), err
}

// Resolve returns the absolute path within the root, with no symlinks, that name refers to, or would
// refer to once it is created.
func (r *Root) Resolve(name string) (string, error) {
	const maxLinks = 40
	done, todo := "/", strings.Split(name, "/")
	for links := 0; len(todo) > 0; {
		next := path.Join(done, todo[0])
		todo = todo[1:]
		target, err := r.Readlink(next)
		if err != nil {
			done = next
			continue
		}
		if links++; links > maxLinks {
			return "", pathError("resolve", name, unix.ELOOP)
		}
		if path.IsAbs(target) {
			done = "/"
		}
		todo = append(strings.Split(target, "/"), todo...)
	}
	return done, nil
}

// Within reports whether the clean path p is dir or lies below it.
func Within(p, dir string) bool {
	return p == dir || dir == "/" || strings.HasPrefix(p, dir+"/")
}

// Absent reports whether err says that a path does not exist.
func Absent(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR)
}

// IsMountPoint reports whether something is mounted on a path.
func (r *Root) IsMountPoint(name string) bool {
	file, err := r.Open(name, unix.O_PATH)
	if err != nil {
		return false
	}
	defer file.Close()
	var st unix.Statx_t
	return unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH, 0, &st) == nil &&
		st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}
