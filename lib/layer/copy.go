package layer

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"sdme/lib/idmap"
	"sdme/lib/tree"
)

// Copy says how CopyUppers copies.
type Copy struct {
	// IDs maps back the owners in layers that nspawn has chowned.
	IDs idmap.Range
	// Earlier is a copy of the same layers that never changes. A file that is the same there is linked
	// to it, and so takes no space.
	Earlier []Layer
}

// CopyUppers copies the upper directories of one list of layers to those of another, with their
// whiteouts and overlayfs's attributes.
func (c Copy) CopyUppers(ctx context.Context, from, to []Layer) error {
	for i := range from {
		var earlier string
		if c.Earlier != nil {
			earlier = c.Earlier[i].Upper()
		}
		if err := c.copyUpper(ctx, from[i].Upper(), to[i].Upper(), earlier); err != nil {
			return err
		}
	}
	return nil
}

func (c Copy) copyUpper(ctx context.Context, from, to, earlier string) error {
	source, err := tree.OpenRoot(from)
	if err != nil {
		return err
	}
	defer source.Close()
	if err := os.MkdirAll(to, 0o700); err != nil {
		return err
	}
	target, err := tree.OpenRoot(to)
	if err != nil {
		return err
	}
	defer target.Close()
	w := tree.NewWriter(target)
	defer w.Close()
	w.Verbatim = true
	w.StartWriteback()
	shared := sharer{target: target, used: map[uint64]bool{}}
	if earlier != "" {
		if shared.earlier, err = tree.OpenRoot(earlier); err == nil { // without it, every file is copied
			defer shared.earlier.Close()
		}
	}
	err = tree.Walker{Verbatim: true}.Walk(ctx, source, "/", "/", func(e *tree.Entry, content io.Reader) error {
		if c.IDs.Unshift(e); shared.link(ctx, e, content) {
			return nil
		}
		return w.Add(e, content)
	})
	if err == nil {
		err = w.Finish()
	}
	if err == nil && w.Losses() != "" {
		return errors.New(w.Losses())
	}
	return err
}

// Reflinks reports whether the writable layers can be copied into dir without copying their blocks.
func (s Stack) Reflinks(dir string) bool {
	return s.Spec.Disk == 0 && tree.CanReflink(filepath.Clean(dir))
}
