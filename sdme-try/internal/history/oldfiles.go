package history

import (
	"context"
	"errors"
	"io"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/sdme-try/internal/swap"
)

// copyOldFiles copies the files that the steps replace, where those are on another mount than the data
// directory. The others keep their inodes, and are moved there later.
func (h History) copyOldFiles(ctx context.Context, r *Record) error {
	store, err := tree.OpenRoot(h.Data.Undo(r.ID))
	if err != nil {
		return err
	}
	defer store.Close()
	own, copied := mountOf(store, "/"), false
	r.Linked = map[string]handle{}
	for _, step := range r.Steps {
		if step.Had && mountOf(h.Host, path.Dir(step.Path)) != own {
			if err := h.copyTo(ctx, store, step.Path, step.Temp, r.Linked); err != nil {
				return err
			}
			copied = true
		}
	}
	if !copied {
		return nil
	}
	return store.Sync()
}

// mountOf gives the same value for two directories only if a file can be renamed between them.
func mountOf(root *tree.Root, dir string) (id [3]uint64) {
	var st unix.Statx_t
	if f, err := root.OpenExact(dir, unix.O_PATH); err == nil {
		defer f.Close()
		_ = unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_MNT_ID, &st) // then the files are copied
	}
	return [3]uint64{st.Mnt_id, uint64(st.Dev_major), uint64(st.Dev_minor)}
}

// handle names an inode for as long as that exists.
type handle struct {
	Type  int32
	Bytes []byte
}

// copyTo adds the files that have further names to linked.
func (h History) copyTo(ctx context.Context, store *tree.Root, from, as string, linked map[string]handle) error {
	w := tree.NewWriter(store)
	defer w.Close()
	w.Verbatim = true
	add := func(e *tree.Entry, content io.Reader) error {
		var st unix.Stat_t
		if f, isFile := content.(*os.File); isFile && unix.Fstat(int(f.Fd()), &st) == nil && st.Nlink > 1 {
			if found, _, err := unix.NameToHandleAt(int(f.Fd()), "", unix.AT_EMPTY_PATH); err == nil {
				linked[from+strings.TrimPrefix(e.Path, "/"+as)] = handle{found.Type(), found.Bytes()}
			}
		}
		return w.Add(e, content)
	}
	if err := (tree.Walker{Verbatim: true}).Walk(ctx, h.Host, from, "/"+as, add); err != nil {
		return err
	}
	if err := w.Finish(); err != nil || w.Losses() == "" {
		return err
	}
	return errors.New("cannot keep the old " + from + " in the data directory: " + w.Losses())
}

// keepOldFiles moves what the record's steps have replaced into its directory, and removes all other
// temporary files. It can be repeated after a kill at any point.
func (h History) keepOldFiles(ctx context.Context, t *swap.Transaction, r *Record) error {
	store, err := tree.OpenRoot(h.Data.Undo(r.ID))
	if err != nil {
		return err
	}
	defer store.Close()
	for _, step := range r.Steps {
		if kept := h.path(r.ID, step.Temp); step.Had && !datadir.Exists(kept) {
			if err := h.keep(ctx, store, step, kept); err != nil {
				return err
			}
		}
	}
	return t.RemoveTemps()
}

func (h History) keep(ctx context.Context, store *tree.Root, step swap.Step, kept string) error {
	dir, err := h.Host.OpenExact(path.Dir(step.Path), unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := os.Rename(tree.FDPath(dir)+"/"+step.Temp, kept); !errors.Is(err, unix.EXDEV) {
		return err
	}
	// A project quota or encryption can forbid a rename even within one mount.
	const partial = "partial"
	if err := store.RemoveAll(partial); err != nil {
		return err
	}
	if err := h.copyTo(ctx, store, step.TempPath(), partial, map[string]handle{}); err != nil {
		return err
	}
	if err := store.Sync(); err != nil {
		return err
	}
	return txn.Move(path.Join(path.Dir(kept), partial), kept)
}

// stageOldFiles stages what an apply replaced, under the temporary names of the steps that undo it. kept
// has the name of each path's old file. Those stay where they are, in case the undo fails.
func (h History) stageOldFiles(ctx context.Context, r *Record, steps []swap.Step, kept map[string]string) error {
	store, err := tree.OpenRoot(h.Data.Undo(r.ID))
	if err != nil {
		return err
	}
	defer store.Close()
	stager := &swap.Stager{Root: h.Host, Verbatim: true}
	defer stager.Close()
	for _, step := range steps {
		if !step.Has {
			continue
		}
		add := func(e *tree.Entry, content io.Reader) error {
			if e.LinkTo != "" {
				return stager.Link(step, e.Path, step.StagedPath(e.LinkTo))
			}
			if original, had := r.Linked[e.Path]; had && h.relink(stager, step, e.Path, original) == nil {
				return nil
			}
			if f, isFile := content.(*os.File); isFile && stager.LinkFile(step, e.Path, f) == nil {
				return nil
			}
			return stager.Add(step, *e, content)
		}
		if err := (tree.Walker{Verbatim: true}).Walk(ctx, store, kept[step.Path], step.Path, add); err != nil {
			return err
		}
	}
	return stager.Close()
}

// relink stages a path as a name of the inode that it had. That fails if the inode has lost its other names too.
func (h History) relink(stager *swap.Stager, step swap.Step, name string, original handle) error {
	dir, err := h.Host.OpenExact(path.Dir(step.Path), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	fd, err := unix.OpenByHandleAt(int(dir.Fd()), unix.NewFileHandle(original.Type, original.Bytes),
		unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return err
	}
	f := os.NewFile(uintptr(fd), name)
	defer f.Close()
	return stager.LinkFile(step, name, f)
}
