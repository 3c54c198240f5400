package tree

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// ID identifies one file or directory. It survives a rename, and a file that is later created
// at the same path gets a different one. The empty ID stands for a path that does not exist.
type ID string

// Identify returns the ID of a trusted path, without following its last element.
func Identify(path string) ID {
	// Filesystems reuse inode numbers at once. A file handle also has the inode's generation.
	if handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, path, 0); err == nil {
		return ID(fmt.Sprintf("%x", handle.Bytes()))
	}
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_INO|unix.STATX_BTIME, &st) != nil {
		return ""
	}
	return ID(fmt.Sprint(st.Ino, st.Btime))
}
