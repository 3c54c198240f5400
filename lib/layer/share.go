package layer

import (
	"context"
	"io"
	"maps"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// sharer links the files of a new copy to those of an earlier one.
type sharer struct {
	earlier, target *tree.Root
	// used holds the inodes that have been linked, so that two files never become one.
	used map[uint64]bool
}

// link reports whether it has put a link to an identical file at the entry's path. It compares the
// content, because a write through a memory mapping need not change any time.
func (s sharer) link(ctx context.Context, e *tree.Entry, content io.Reader) (linked bool) {
	now, isFile := content.(*os.File)
	if s.earlier == nil || !isFile || e.LinkTo != "" {
		return false
	}
	var inode uint64
	onlyNewFiles := func(_ string, st *unix.Stat_t) bool {
		inode = st.Ino
		return st.Mode != e.Mode || st.Size != e.Size || s.used[inode]
	}
	// A file that the earlier copy lacks, or that cannot be linked, is copied.
	_ = tree.Walker{Verbatim: true, Skip: onlyNewFiles}.Walk(ctx, s.earlier, e.Path, e.Path,
		func(old *tree.Entry, content io.Reader) error {
			before, _ := content.(*os.File)
			if old.UID != e.UID || old.GID != e.GID || !old.Mtime.Equal(e.Mtime) || !maps.Equal(old.Xattrs, e.Xattrs) {
				return nil
			}
			if same, _ := tree.SameBytes(before, now, e.Size); same && s.target.Link(before, e.Path) == nil {
				linked, s.used[inode] = true, true
			}
			return nil
		})
	return linked
}
