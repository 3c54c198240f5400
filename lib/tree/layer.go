package tree

import (
	"path"

	"golang.org/x/sys/unix"
)

// NextLayer turns everything written so far into a lower layer, from which Hide can remove files.
func (w *Writer) NextLayer() { w.fresh = map[string]bool{} }

func (w *Writer) markFresh(real string) {
	for ; w.fresh != nil && !w.fresh[real]; real = path.Dir(real) {
		w.fresh[real] = true
	}
}

// Hide removes what lower layers have at a path. What this layer has written
// there stays, so it does not matter where in a layer a whiteout comes.
func (w *Writer) Hide(name string) error {
	name = path.Clean("/" + name)
	dir, err := w.root.Resolve(path.Dir(name))
	if err != nil || name == "/" {
		return err
	}
	return w.hide(path.Join(dir, path.Base(name)))
}

// HideBelow is Hide for all that is in a directory. If a lower layer has a symlink
// there, the directory replaces it, and what it points to is not touched.
func (w *Writer) HideBelow(name string) error {
	name = path.Clean("/" + name)
	dir, err := w.root.Resolve(path.Dir(name))
	if err != nil || w.fresh == nil {
		return err
	}
	real := path.Join(dir, path.Base(name))
	if st, err := w.root.Lstat(real); err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return w.hide(real)
	}
	return w.hideChildren(real)
}

func (w *Writer) hide(real string) error {
	st, err := w.root.Lstat(real)
	switch {
	case w.fresh == nil || Absent(err):
		return nil
	case err != nil:
		return err
	case w.fresh[real] && st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return w.hideChildren(real)
	case w.fresh[real]:
		return nil
	}
	if err := w.enter(path.Dir(real)); err != nil {
		return err
	}
	defer w.leave()
	return w.remove(path.Base(real))
}

func (w *Writer) hideChildren(real string) error {
	names, err := w.root.ReadDir(real)
	if Absent(err) {
		return nil
	}
	for _, name := range names {
		if err := w.hide(path.Join(real, name)); err != nil {
			return err
		}
	}
	return err
}

// removeLowerFile makes way for a directory that a layer only implies, where a lower layer has a file or
// a symlink to one.
func (w *Writer) removeLowerFile(dir string) error {
	for ; w.fresh != nil && dir != "/" && !w.root.IsDir(dir); dir = path.Dir(dir) {
		if !w.root.Exists(dir) {
			continue
		}
		parent, err := w.root.Resolve(path.Dir(dir))
		if real := path.Join(parent, path.Base(dir)); err == nil && !w.fresh[real] {
			err = w.root.RemoveAll(real)
		}
		return err
	}
	return nil
}
