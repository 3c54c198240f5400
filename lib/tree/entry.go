package tree

import (
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// Entry describes one name in a tree, except for its content.
type Entry struct {
	Path string
	// Mode has the type and the permissions, as in stat(2).
	Mode     uint32
	UID, GID int
	Mtime    time.Time
	Xattrs   map[string]string
	// Size is that of a regular file, and Sparse says that it has holes.
	Size   int64
	Sparse bool
	// Target is where a symlink points, and Device the number of a device.
	Target string
	Device uint64
	// LinkTo makes this a hard link to an earlier path. The other fields then describe that file.
	LinkTo string
}

// Type is one of the unix.S_IF constants.
func (e *Entry) Type() uint32 { return e.Mode & unix.S_IFMT }

// IsDir reports whether the entry is a directory.
func (e *Entry) IsDir() bool { return e.Type() == unix.S_IFDIR }

// Sink receives the entries of a tree, parents first. content is the content of a regular file. It is
// an *os.File if the source is a real file.
type Sink func(e *Entry, content io.Reader) error

func entryOf(path string, st *unix.Stat_t) *Entry {
	e := &Entry{Path: path, Mode: st.Mode, UID: int(st.Uid), GID: int(st.Gid), Mtime: time.Unix(st.Mtim.Unix())}
	switch e.Type() {
	case unix.S_IFREG:
		e.Size, e.Sparse = st.Size, st.Blocks*512 < st.Size
	case unix.S_IFCHR, unix.S_IFBLK:
		e.Device = st.Rdev
	}
	return e
}

// Discard is a Sink that does nothing.
func Discard(*Entry, io.Reader) error { return nil }
