package changes

import (
	"bytes"
	"context"
	"maps"
	"path"
	"slices"

	"sdme/lib/tree"

	"golang.org/x/sys/unix"
)

// Change is a path at which two sides differ. Its nodes are valid during the visit only.
type Change struct {
	Path     string
	Old, New *Node
}

// Kind is A, M or D.
func (c Change) Kind() string {
	switch {
	case c.Old == nil:
		return "A"
	case c.New == nil:
		return "D"
	}
	return "M"
}

// Latest is the new node, or the old one of a deletion.
func (c Change) Latest() *Node {
	if c.New == nil {
		return c.Old
	}
	return c.New
}

// Comparison is one walk over two stacks.
type Comparison struct {
	// Enter reports whether a path, or anything below it, should be compared. If it is nil, everything
	// is.
	Enter func(path string) bool
	Visit func(Change) error
	// Unchanged, if it is set, gets the paths that had to be compared and turned out the same.
	Unchanged func(Change) error
}

// Run visits every change, in the order of a sorted walk. A different time does not count as a change.
func (c Comparison) Run(ctx context.Context, from, to *Stack) error {
	a, err := from.top(from.layers[0])
	if err != nil {
		return err
	}
	defer a.close()
	b, err := to.top(to.layers[0])
	if err != nil {
		return err
	}
	defer b.close()
	return c.compare(ctx, "/", a, b)
}

func (c Comparison) compare(ctx context.Context, at string, a, b *Node) error {
	same, err := equal(a, b)
	if err == nil && !same {
		err = c.Visit(Change{at, a, b})
	} else if err == nil && a != nil && c.Unchanged != nil {
		err = c.Unchanged(Change{at, a, b})
	}
	if err != nil {
		return err
	}
	names, err := candidates(a, b)
	for _, name := range names {
		if err == nil && (c.Enter == nil || c.Enter(path.Join(at, name))) {
			err = c.descend(ctx, at, name, a, b)
		}
	}
	return err
}

func (c Comparison) descend(ctx context.Context, at, name string, a, b *Node) (err error) {
	if a, err = a.child(name); err != nil {
		return err
	}
	defer a.close()
	if b, err = b.child(name); err != nil {
		return err
	}
	defer b.close()
	if err := context.Cause(ctx); err != nil {
		return err
	}
	return c.compare(ctx, path.Join(at, name), a, b)
}

func equal(a, b *Node) (bool, error) {
	switch {
	case a == nil || b == nil:
		return a == b, nil
	case a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || !maps.Equal(a.Xattrs, b.Xattrs):
		return false, nil
	}
	return SameContent(a, b)
}

// SameContent reports whether two nodes have the same type, and the same bytes, link target or
// device number.
func SameContent(a, b *Node) (bool, error) {
	switch {
	case a.Type() != b.Type() || a.Size != b.Size || a.Target != b.Target || a.Device != b.Device:
		return false, nil
	case a.Type() != unix.S_IFREG || a.Size == 0 || sameFile(a.dir, b.dir, a.name):
		return true, nil
	}
	first, err := a.Open()
	if err != nil {
		return false, nil // it is changing right now
	}
	defer first.Close()
	second, err := b.Open()
	if err != nil {
		return false, nil
	}
	defer second.Close()
	return tree.SameBytes(first, second, a.Size)
}

// Head returns up to limit bytes of a regular file. It returns nil for any other type.
func (n *Node) Head(limit int64) []byte { return n.head(nil, limit) }

// head reads into buffer, if that is large enough.
func (n *Node) head(buffer []byte, limit int64) []byte {
	if n == nil || n.Type() != unix.S_IFREG || n.Size == 0 {
		return nil
	}
	f, err := n.Open()
	if err != nil {
		return nil // it has just been removed
	}
	defer f.Close()
	size := int(min(limit, n.Size))
	data := slices.Grow(buffer[:0], size)[:size]
	read, _ := f.ReadAt(data, 0)
	return data[:read]
}

// Binary reports whether a file has a NUL among its first bytes.
func (n *Node) Binary() bool {
	var buffer [8 << 10]byte
	return bytes.IndexByte(n.head(buffer[:], int64(len(buffer))), 0) >= 0
}
