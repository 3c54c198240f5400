package layer

import (
	"context"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	"sdme/lib/app"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/tree"
)

// CheckPresent fails if a directory or file that one of the layers needs is gone.
func (s Stack) CheckPresent() error {
	for _, fs := range s.Spec.NeededRootFilesystems() {
		if !datadir.Exists(s.Data.Rootfs(fs)) {
			return fmt.Errorf("its root filesystem %q is gone", fs)
		}
	}
	needed := []string{s.DiskPath()}
	if s.Spec.Disk == 0 {
		needed = nil
		for _, layer := range s.List() {
			needed = append(needed, layer.Upper())
		}
	}
	for _, id := range s.Spec.KubeImages {
		needed = append(needed, s.Data.ImageRoot(id))
	}
	for _, path := range needed {
		if !datadir.Exists(path) {
			return fmt.Errorf("%s is gone", path)
		}
	}
	return nil
}

// CheckMountable fails if one of the image files cannot be mounted.
func (s Stack) CheckMountable() error {
	for _, path := range s.ImageFiles() {
		if _, err := s.Files.Open(path, path == s.DiskPath()); err != nil {
			return err
		}
	}
	return nil
}

// CheckImported fails unless the root filesystem holds an app exactly when the Spec says so. After it
// succeeds, the path to the app's files is known to contain no symlink.
func (s Stack) CheckImported() error {
	if s.Spec.Rootfs == "" {
		return nil
	}
	imported, err := app.ReadImported(s.at(s.Data.Rootfs(s.Spec.Rootfs)))
	switch {
	case err != nil || s.Spec.AppIsRootfs:
		return err
	case imported != nil && s.Spec.App == "":
		return fault.Errorf("%q is an app, which has no system to boot", s.Spec.Rootfs).
			Hint("use a distribution's root filesystem; see: sdme fs ls")
	case s.Spec.App != "" && (imported == nil || imported.Name != s.Spec.App):
		return fmt.Errorf("the root filesystem %q does not hold the app %s", s.Spec.Rootfs, s.Spec.App)
	}
	return nil
}

// MayHoldChanges reports whether removing the container could lose anything. It is false only if
// each writable layer is gone, or is exactly as it was created. It works without the container's
// base, and so counts what a boot writes as a change.
func (s Stack) MayHoldChanges(ctx context.Context) bool {
	if snapshots, _ := os.ReadDir(s.SnapshotsDir()); len(snapshots) > 0 || datadir.Exists(s.DiskPath()) {
		return true
	}
	storage, _ := filepath.Glob(filepath.Join(s.Dir(), "storage", "*", "*"))
	seed := s.Seed()
	for i, layer := range s.In(s.Dir()) {
		if !datadir.Exists(layer.Upper()) {
			continue
		}
		original, err1 := describeTree(ctx, seed[i].Upper(), 1<<20)
		now, err2 := describeTree(ctx, layer.Upper(), len(original))
		if err1 != nil || err2 != nil || !maps.Equal(original, now) {
			return true
		}
	}
	return len(storage) > 0
}

// describeTree maps each path in a tree to a description of all but its time. It fails for a tree
// of more than limit entries.
func describeTree(ctx context.Context, dir string, limit int) (map[string]string, error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	entries := map[string]string{}
	return entries, tree.Walker{Verbatim: true}.Walk(ctx, root, "/", "/", func(e *tree.Entry, content io.Reader) error {
		if len(entries) == limit {
			return fs.ErrInvalid
		}
		sum := fnv.New128a()
		if content != nil {
			if _, err := io.Copy(sum, io.LimitReader(content, 64<<20)); err != nil {
				return err
			}
		}
		entries[e.Path] = fmt.Sprint(e.Mode, e.UID, e.GID, e.Size, e.Target, e.Device, e.Xattrs, sum.Sum(nil))
		return nil
	})
}
