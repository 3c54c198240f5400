package export

import (
	"cmp"
	"context"
	"io"
	"maps"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"sdme/lib/archive"
	"sdme/lib/tree"
)

// WriteLayer writes the OCI layer that turns a base into the subject's files.
func (s *Subject) WriteLayer(ctx context.Context, w io.Writer, base *tree.Root) error {
	changed, whiteouts, err := s.compare(ctx, base)
	if err != nil {
		return err
	}
	packer := archive.NewPacker(w)
	packer.Dense = true
	err = s.walk(ctx, func(e *tree.Entry, content io.Reader) error {
		if !changed[e.Path] {
			return nil
		} else if err := packer.Add(e, content); err != nil {
			return err
		}
		for _, name := range whiteouts[e.Path] {
			if err := packer.Add(&tree.Entry{Path: path.Join(e.Path, ".wh."+name), Mode: unix.S_IFREG, Mtime: e.Mtime},
				nil); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return packer.Close()
}

// compare returns the paths that a layer needs, and for each directory the names that it has lost.
func (s *Subject) compare(ctx context.Context, base *tree.Root) (changed map[string]bool, whiteouts map[string][]string,
	err error) {
	changed, whiteouts = map[string]bool{"/": true}, map[string][]string{}
	mark := func(name string) {
		for ; !changed[name]; name = path.Dir(name) {
			changed[name] = true
		}
	}
	isDir, links := map[string]bool{}, map[string]string{}
	err = s.walk(ctx, func(e *tree.Entry, content io.Reader) error {
		if isDir[e.Path] = e.IsDir(); e.LinkTo != "" {
			links[e.Path] = e.LinkTo
		}
		if !isInBase(base, e, content) {
			mark(e.Path)
			mark(cmp.Or(e.LinkTo, "/"))
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	for name, first := range links { // the names of one file travel together
		if changed[first] {
			mark(name)
		}
	}
	err = tree.Walker{Shallow: true, Skip: func(name string, _ *unix.Stat_t) bool {
		stillDir, stays := isDir[name]
		if !stays {
			whiteouts[path.Dir(name)] = append(whiteouts[path.Dir(name)], path.Base(name))
			mark(path.Dir(name))
		}
		return !stillDir
	}}.Walk(ctx, base, "/", "/", tree.Discard)
	return changed, whiteouts, err
}

// isInBase reports whether the base has the same file. A directory's time does not count.
func isInBase(base *tree.Root, e *tree.Entry, content io.Reader) bool {
	st := base.StatExact(e.Path)
	if st == nil {
		return false
	}
	old, err := base.Entry(e.Path)
	if err != nil || old.Mode != e.Mode || old.UID != e.UID || old.GID != e.GID || old.Size != e.Size ||
		old.Target != e.Target ||
		old.Device != e.Device || !maps.Equal(old.Xattrs, e.Xattrs) || !e.IsDir() && !old.Mtime.Equal(e.Mtime) {
		return false
	} else if e.LinkTo != "" {
		first := base.StatExact(e.LinkTo)
		return first != nil && first.Ino == st.Ino
	} else if e.Type() != unix.S_IFREG {
		return true
	}
	ours, isFile := content.(*os.File)
	theirs, err := base.OpenRegular(e.Path)
	if !isFile || err != nil {
		return false
	}
	defer theirs.Close()
	same, _ := tree.SameBytes(ours, theirs, e.Size) // what cannot be compared is sent
	return same
}
