package tree

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/text"
)

// Writer creates files from entries under a root. It never writes outside the root, whatever their
// paths and symlinks say.
type Writer struct {
	// ReplaceAtomically is for writing into a tree that is in use. A file is replaced only once its
	// new version is complete, a directory is never replaced, a symlink to a directory counts as that
	// directory, and directories that exist keep their attributes.
	ReplaceAtomically bool
	// Deprecated: Use ReplaceAtomically.
	Gentle bool
	// Verbatim keeps the attributes that Xattrs leaves out, to copy an upper layer.
	Verbatim bool
	// Bytes counts the content written. Lost names the extended attributes that
	// the filesystem would not take.
	Bytes int64
	Lost  map[string]bool

	root        *Root
	pendingDirs *pendingDir
	// The directory of the last entry: as it was named, without symlinks, and open.
	dirName, dirPath string
	dir              int
	// fresh holds the paths of this layer, if there are layers below it.
	fresh map[string]bool
	disk  disk
	later *copier
}

// pendingDir holds the attributes of a directory until Finish sets them. If they were set earlier, writing
// inside would change its time, and its files would inherit its group and ACL.
type pendingDir struct {
	entry    *Entry
	children map[string]*pendingDir
}

func (f *pendingDir) find(real string, create bool) *pendingDir {
	for name := range strings.SplitSeq(real, "/") {
		if name == "" || f == nil {
			continue
		}
		if create && f.children[name] == nil {
			if f.children == nil {
				f.children = map[string]*pendingDir{}
			}
			f.children[strings.Clone(name)] = &pendingDir{}
		}
		f = f.children[name]
	}
	return f
}

// NewWriter starts to write under root. Finish ends that, and Close releases it.
func NewWriter(root *Root) *Writer {
	return &Writer{root: root, pendingDirs: &pendingDir{}, dir: -1, Lost: map[string]bool{}, disk: disk{root: root}}
}

func (w *Writer) atomic() bool { return w.ReplaceAtomically || w.Gentle }

// Close releases the writer, finished or not.
func (w *Writer) Close() {
	w.leave()
	_ = w.later.wait() // Finish reports that
	w.disk.flushing.Wait()
}

func (w *Writer) leave() {
	if w.dir >= 0 {
		unix.Close(w.dir)
	}
	w.dir, w.dirName = -1, ""
}

// enter opens an entry's directory, and makes it if the archive has left it out.
func (w *Writer) enter(name string) error {
	if name == w.dirName {
		return nil
	}
	w.leave()
	real := name
	fd, err := openIn(int(w.root.dir.Fd()), name, unix.O_RDONLY|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		if err := w.removeLowerFile(name); err != nil {
			return err
		}
		if real, err = w.root.Resolve(name); err != nil {
			return err
		}
		if fd, err = w.root.ensureDir(real); err != nil {
			return err
		}
	}
	w.dirName, w.dirPath, w.dir = name, real, fd
	return nil
}

// Add is the Sink that writes. ".." stops at the root, as it does in a chroot.
func (w *Writer) Add(e *Entry, content io.Reader) error {
	name := path.Clean("/" + e.Path)
	if name == "/" {
		if !e.IsDir() {
			return pathError("write", e.Path, errors.New("the root must be a directory"))
		} else if !w.atomic() {
			w.pendingDirs.entry = e
		}
		return nil
	}
	if err := w.disk.count(); err != nil {
		return err
	}
	if err := w.enter(path.Dir(name)); err != nil {
		return err
	}
	base := path.Base(name)
	real := path.Join(w.dirPath, base)
	w.markFresh(real)
	var err error
	switch {
	case e.IsDir() && e.LinkTo == "":
		err = w.addDirectory(e, base, real)
	case w.atomic():
		err = w.addAtomically(e, base, content)
	default:
		if err = w.create(e, base, content); err == unix.EEXIST && !w.isLinked(e, base) {
			if err = w.remove(base); err == nil {
				err = w.create(e, base, content)
			}
			w.leave() // what was removed may have been on the way here
		} else if err == unix.EEXIST {
			err = nil
		}
	}
	if errno, bare := err.(unix.Errno); bare { //nolint:errorlint // a wrapped error has its path already
		return pathError("write", name, errno)
	}
	return err
}

func (w *Writer) addDirectory(e *Entry, base, real string) error {
	err := unix.Mkdirat(w.dir, base, 0o700)
	if err == unix.EEXIST {
		var st unix.Stat_t
		switch err = unix.Fstatat(w.dir, base, &st, unix.AT_SYMLINK_NOFOLLOW); {
		case err != nil:
		case w.atomic() && w.root.IsDir(real):
			return nil
		case w.atomic():
			return unix.ENOTDIR
		case st.Mode&unix.S_IFMT != unix.S_IFDIR:
			if err = w.remove(base); err == nil {
				err = unix.Mkdirat(w.dir, base, 0o700)
			}
			w.leave()
		}
	}
	if err == nil {
		w.pendingDirs.find(real, true).entry = e
	}
	return err
}

func (w *Writer) addAtomically(e *Entry, base string, content io.Reader) error {
	temporary := fmt.Sprintf(".sdme-%x", rand.Uint64())
	// Renaming one hard link onto another of the same file leaves both, so this always runs.
	defer unix.Unlinkat(w.dir, temporary, 0) //nolint:errcheck // usually it has been renamed
	if err := w.create(e, temporary, content); err != nil {
		return err
	}
	err := unix.Renameat(w.dir, temporary, w.dir, base)
	if err == unix.EBUSY {
		return pathError("replace", e.Path, ErrMounted)
	}
	return err
}

// remove deletes a name in the current directory, and forgets the attributes that were pending for it.
func (w *Writer) remove(base string) error {
	if parent := w.pendingDirs.find(w.dirPath, false); parent != nil {
		delete(parent.children, base)
	}
	return removeAt(w.dir, base)
}

// create creates any type of file but a directory. If the name exists, it returns a bare EEXIST before
// it reads any content.
func (w *Writer) create(e *Entry, base string, content io.Reader) error {
	var err error
	switch {
	case e.LinkTo != "":
		return w.link(e, base)
	case e.Type() == unix.S_IFREG:
		fd, err := unix.Openat(w.dir, base, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return err
		}
		if w.Bytes += e.Size; w.later.take(fd, e, content) {
			return nil
		}
		if err = w.disk.fill(fd, e, content); err == nil {
			err = w.setAttributes(fd, e)
		}
		if failed := unix.Close(fd); err == nil {
			err = failed
		}
		return err
	case e.Type() == unix.S_IFLNK:
		err = unix.Symlinkat(e.Target, w.dir, base)
	default:
		err = unix.Mknodat(w.dir, base, e.Type()|0o600, int(e.Device))
	}
	if err != nil {
		return err
	}
	handle, err := unix.Openat(w.dir, base, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(handle)
	return w.setAttributes(handle, e)
}

func (w *Writer) link(e *Entry, base string) error {
	target := path.Clean("/" + e.LinkTo)
	dir, err := w.root.open(path.Dir(target), unix.O_PATH|unix.O_DIRECTORY)
	if err == nil {
		defer unix.Close(dir)
		err = unix.Linkat(dir, path.Base(target), w.dir, base, 0)
	}
	if err == nil || err == unix.EEXIST {
		return err
	}
	if cause := errors.Unwrap(err); cause != nil {
		err = cause
	}
	return pathError("link "+e.Path+" to", e.LinkTo, err)
}

// isLinked reports whether a hard link is there already, as when an archive
// names a file twice. Removing it could remove its own target.
func (w *Writer) isLinked(e *Entry, base string) bool {
	if e.LinkTo == "" {
		return false
	}
	var ours unix.Stat_t
	theirs, err := w.root.Lstat(path.Clean("/" + e.LinkTo))
	return err == nil && unix.Fstatat(w.dir, base, &ours, unix.AT_SYMLINK_NOFOLLOW) == nil && ours.Dev == theirs.Dev &&
		ours.Ino == theirs.Ino
}

// setAttributes sets the owner, mode, attributes and time of an open file, or of an O_PATH descriptor.
func (w *Writer) setAttributes(fd int, e *Entry) error {
	// chown clears setuid bits and file capabilities, so it goes first.
	if err := unix.Fchownat(fd, "", e.UID, e.GID, unix.AT_EMPTY_PATH); err != nil {
		return err
	}
	var err error
	if e.Type() == unix.S_IFREG || e.IsDir() {
		err = unix.Fchmod(fd, e.Mode&0o7777)
	} else if e.Type() != unix.S_IFLNK {
		err = unix.Chmod(fdPath(fd), e.Mode&0o7777)
	}
	if err != nil {
		return err
	}
	for name, value := range e.Xattrs {
		if !portable(name) && !w.Verbatim {
			continue
		}
		switch err := unix.Setxattr(fdPath(fd), name, []byte(value), 0); err {
		case nil:
		case unix.ENOTSUP, unix.EPERM:
			w.Lost[name] = true
		default:
			return pathError("set "+name+" on", e.Path, err)
		}
	}
	when := unix.Timespec{Sec: e.Mtime.Unix(), Nsec: int64(e.Mtime.Nanosecond())}
	return unix.UtimesNanoAt(fd, "", []unix.Timespec{when, when}, unix.AT_EMPTY_PATH)
}

// Finish gives the directories their owners, modes and times.
func (w *Writer) Finish() error {
	w.leave()
	if err := w.later.wait(); err != nil {
		return err
	}
	return w.finish(int(w.root.dir.Fd()), w.pendingDirs)
}

func (w *Writer) finish(fd int, f *pendingDir) error {
	for name, child := range f.children {
		inner, err := unix.Openat(fd, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return pathError("open", name, err)
		}
		err = w.finish(inner, child)
		unix.Close(inner)
		if err != nil {
			return err
		}
	}
	if f.entry == nil {
		return nil
	}
	return pathError("finish", f.entry.Path, w.setAttributes(fd, f.entry))
}

// Fill calls produce to write a new tree into dir. It returns the writer, for its counts.
func Fill(dir string, produce func(Sink) error) (*Writer, error) {
	root, err := OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	w := NewWriter(root)
	defer w.Close()
	w.StartWriteback()
	if err := produce(w.Add); err != nil {
		return nil, err
	}
	return w, w.Finish()
}

// Losses says which attributes could not be kept, or is empty.
func (w *Writer) Losses() string {
	if len(w.Lost) == 0 {
		return ""
	}
	return "these attributes could not be kept: " + text.Printable(text.And(slices.Sorted(maps.Keys(w.Lost))))
}
