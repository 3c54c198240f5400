package tree

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Edits describes changes that are applied to a tree while it is walked. The keys are paths without
// symlinks.
type Edits map[string]Edit

// Edit is the replacement for a path. An Edit with no Entry removes the path.
type Edit struct {
	Entry   *Entry
	Content []byte
}

// FileEdit returns a new regular file that root owns.
func FileEdit(content string, mode uint32) Edit {
	return Edit{&Entry{Mode: unix.S_IFREG | mode, Mtime: time.Now()}, []byte(content)}
}

// SymlinkEdit is a new symlink.
func SymlinkEdit(target string) Edit {
	return Edit{Entry: &Entry{Mode: unix.S_IFLNK | 0o777, Target: target, Mtime: time.Now()}}
}

// WalkEdited passes every entry of a root to sink, with the edits applied.
func (w Walker) WalkEdited(ctx context.Context, root *Root, edits Edits, sink Sink) error {
	skip := w.Skip
	w.Skip = func(path string, st *unix.Stat_t) bool {
		_, edited := edits[path]
		return edited || skip != nil && skip(path, st)
	}
	if err := w.Walk(ctx, root, "/", "/", sink); err != nil {
		return err
	}
	for _, path := range slices.Sorted(maps.Keys(edits)) {
		if edit := edits[path]; edit.Entry != nil {
			e := *edit.Entry
			if e.Path, e.Sparse = path, false; e.Type() == unix.S_IFREG {
				e.Size = int64(len(edit.Content))
			}
			if err := sink(&e, bytes.NewReader(edit.Content)); err != nil {
				return err
			}
		}
	}
	return nil
}
