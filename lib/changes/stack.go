// Package changes compares containers' files.
//
// It reads the layers and applies overlayfs's rules itself. So it needs no mount
// and no running container, and where two sides have the same lower directory it
// looks only at their upper ones.
package changes

import (
	"cmp"
	"errors"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/idmap"
	"sdme/lib/layer"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// Stack is a list of overlays that are open for reading.
type Stack struct {
	// IDs maps back the owners in an upper layer that nspawn has chowned.
	IDs idmap.Range
	// Empty lists directories whose lower content is ignored, as if they were opaque.
	Empty []string
	// Skipped lists the mount points of layers that are left out, because their lower directory is gone.
	Skipped []string

	layers []*openLayer
	mounts []*os.File
}

type openLayer struct {
	point        string
	upper, lower *tree.Root // upper is nil if only the base is open
}

// Open opens layers, either with their upper directories or as the base alone.
func Open(layers []layer.Layer, withUpper bool) (*Stack, error) {
	s := &Stack{}
	for _, from := range layers {
		l := &openLayer{point: from.Point}
		clone, err := mount.CloneOne(from.Lower)
		if errors.Is(err, unix.EINVAL) { // a packed base has no mounts below it, and before Linux 6.15 cannot be cloned
			clone, err = os.OpenFile(from.Lower, unix.O_PATH, 0)
		}
		if tree.Absent(err) && from.Point != "/" {
			s.Skipped = append(s.Skipped, from.Point) // the host no longer has this mount, so the clone lacks it too
			continue
		}
		if err == nil {
			s.mounts = append(s.mounts, clone)
			l.lower, err = tree.OpenRoot(tree.FDPath(clone))
		}
		if err == nil && withUpper {
			l.upper, err = tree.OpenRoot(from.Upper())
		}
		if s.layers = append(s.layers, l); err != nil {
			s.Close()
			return nil, err
		}
	}
	return s, nil
}

// Close releases the layers.
func (s *Stack) Close() {
	for _, l := range s.layers {
		closeRoots(l.upper, l.lower)
	}
	for _, clone := range s.mounts {
		clone.Close()
	}
}

func closeRoots(roots ...*tree.Root) {
	for _, root := range roots {
		if root != nil {
			root.Close()
		}
	}
}

// Node is what one side has at a path. A nil Node means that there is nothing.
type Node struct {
	*tree.Entry

	stack *Stack
	layer *openLayer
	// A directory is the merge of these two. Either may be nil.
	upper, lower *tree.Root
	// Any other type of file is a name in a directory.
	dir  *tree.Root
	name string
	// lowerPath is the path within the lower directory. It differs from Path below a renamed directory.
	lowerPath string
}

// Source says where a file's content is. Unlike a Node, it is valid until its Stack is closed.
type Source struct {
	Root *tree.Root
	Path string
}

// InUpper reports whether the container has its own copy of the file.
func (n *Node) InUpper() bool { return n.upper != nil || n.dir != nil && n.lowerPath == "" }

// IsOpaque reports whether a directory has none of the base's content.
func (n *Node) IsOpaque() bool { return n.upper != nil && n.lower == nil }

// Source returns the place of a file that is not a directory.
func (n *Node) Source() Source {
	if n.InUpper() {
		return Source{n.layer.upper, path.Join("/", strings.TrimPrefix(n.Path, n.layer.point))}
	}
	return Source{n.layer.lower, n.lowerPath}
}

// Stat describes the real file behind a node, for what an Entry leaves out.
func (n *Node) Stat() (unix.Stat_t, error) {
	if n.dir == nil {
		return cmp.Or(n.upper, n.lower).Lstat("/")
	}
	return n.dir.Lstat(n.name)
}

// Open opens a regular file.
func (n *Node) Open() (*os.File, error) { return n.dir.OpenRegular(n.name) }

func (n *Node) close() {
	if n != nil {
		closeRoots(n.upper, n.lower)
	}
}

func (s *Stack) top(l *openLayer) (n *Node, err error) {
	n = &Node{stack: s, layer: l, lowerPath: "/"}
	from := l.lower
	if n.lower, err = l.lower.Sub("/"); err == nil && l.upper != nil {
		from = l.upper
		n.upper, err = l.upper.Sub("/")
	}
	if err == nil {
		n.Entry, err = from.Entry("/")
	}
	if err != nil {
		n.close()
		return nil, err
	}
	n.Path = l.point
	s.IDs.Unshift(n.Entry)
	return n, nil
}

// lookUp describes a name in one real directory. A whiteout hides all below it.
func lookUp(dir *tree.Root, name string) (e *tree.Entry, whiteout bool, err error) {
	if dir == nil {
		return nil, false, nil
	}
	if e, err = dir.Entry(name); tree.Absent(err) {
		return nil, false, nil
	} else if err == nil && e.Type() == unix.S_IFCHR && e.Device == 0 {
		return nil, true, nil
	}
	return e, false, err
}

// directoryAt opens a directory without following any symlink, or gives nil.
func directoryAt(dir *tree.Root, name string) *tree.Root {
	if dir == nil {
		return nil
	}
	sub, err := dir.OpenExact(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil { // only a directory can be merged
		return nil
	}
	return tree.NewRoot(sub)
}

func (n *Node) child(name string) (*Node, error) {
	if n == nil || !n.IsDir() {
		return nil, nil
	}
	at := path.Join(n.Path, name)
	for _, l := range n.stack.layers {
		if l.point == at {
			return n.stack.top(l)
		}
	}
	c := &Node{stack: n.stack, layer: n.layer, name: name, dir: n.upper}
	e, whiteout, err := lookUp(n.upper, name)
	if e == nil && !whiteout && err == nil {
		c.dir, c.lowerPath = n.lower, path.Join(n.lowerPath, name)
		e, _, err = lookUp(n.lower, name)
	}
	if e == nil || err != nil {
		return nil, err
	}
	c.Entry, e.Path = e, at
	n.stack.IDs.Unshift(e)
	switch {
	case !e.IsDir():
	case c.dir == n.lower:
		c.lower = directoryAt(n.lower, name)
	default:
		if c.upper = directoryAt(n.upper, name); c.upper == nil {
			return nil, nil // it has just been removed
		}
		opaque, _ := c.upper.Xattr("trusted.overlay.opaque")
		renamed, _ := c.upper.Xattr("trusted.overlay.redirect")
		switch {
		case opaque == "y":
		case strings.HasPrefix(renamed, "/"):
			c.lower, c.lowerPath = directoryAt(n.layer.lower, renamed), renamed
		default:
			name = cmp.Or(renamed, name)
			c.lower, c.lowerPath = directoryAt(n.lower, name), path.Join(n.lowerPath, name)
		}
	}
	if slices.Contains(n.stack.Empty, at) {
		closeRoots(c.lower)
		c.lower = nil
	}
	return c, nil
}

// candidates lists the names at which two directories may differ.
func candidates(a, b *Node) (names []string, err error) {
	shared := a != nil && b != nil && sameFile(a.lower, b.lower, "/")
	for _, n := range []*Node{a, b} {
		if n == nil || !n.IsDir() {
			continue
		}
		for _, dir := range []*tree.Root{n.upper, n.lower} {
			if dir == nil || shared && dir == n.lower {
				continue
			}
			more, err := dir.ReadDir("/")
			if err != nil && !tree.Absent(err) {
				return nil, err
			}
			names = append(names, more...)
		}
		// Add the names that lead to other layers, which may be in no upper directory.
		for _, l := range n.stack.layers {
			if l.point != n.Path && tree.Within(l.point, n.Path) {
				next, _, _ := strings.Cut(strings.TrimPrefix(l.point[len(n.Path):], "/"), "/")
				names = append(names, next)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func sameFile(a, b *tree.Root, name string) bool {
	if a == nil || b == nil {
		return false
	}
	first, err1 := a.Lstat(name)
	second, err2 := b.Lstat(name)
	return err1 == nil && err2 == nil && first.Dev == second.Dev && first.Ino == second.Ino
}

// find descends to a path without following symlinks. It calls found if there is something there.
func (s *Stack) find(name string, found func(*Node)) {
	n, _ := s.top(s.layers[0])
	for part := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '/' }) {
		defer n.close()
		n, _ = n.child(part) // what cannot be read is not found
	}
	defer n.close()
	if n != nil {
		found(n)
	}
}

// Entry describes a path without following symlinks. It is nil if there is nothing there.
func (s *Stack) Entry(name string) (e *tree.Entry) {
	s.find(name, func(n *Node) { e = n.Entry })
	return e
}

// List returns the names in a directory, in order.
func (s *Stack) List(name string) (present []string) {
	real, _ := s.Resolve(name, true)
	s.find(real, func(dir *Node) {
		names, _ := candidates(dir, nil) // a directory that cannot be read counts as empty
		for _, name := range names {
			if n, _ := dir.child(name); n != nil {
				present = append(present, name)
				n.close()
			}
		}
	})
	return present
}

// Resolve follows the symlinks on the way to an absolute path, as a process in the container would,
// and reports whether there is anything at the result. It follows the last element only if asked to.
func (s *Stack) Resolve(name string, followLast bool) (real string, exists bool) {
	const maxLinks = 40
	real, exists = "/", true
	for todo, links := strings.Split(name, "/"), 0; len(todo) > 0; {
		next, target := path.Join(real, todo[0]), ""
		todo, exists = todo[1:], false
		s.find(next, func(n *Node) { exists, target = true, n.Target })
		if links++; target == "" || len(todo) == 0 && !followLast {
			real, links = next, links-1
		} else if links > maxLinks {
			return next, false
		} else if todo = append(strings.Split(target, "/"), todo...); path.IsAbs(target) {
			real = "/"
		}
	}
	return real, exists
}

// ReadFile returns up to limit bytes of a regular file, and nothing for any other path.
func (s *Stack) ReadFile(name string, limit int64) (content []byte) {
	real, _ := s.Resolve(name, true)
	s.find(real, func(n *Node) { content = n.Head(limit) })
	return content
}
