package layer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/idmap"
	"sdme/lib/mount"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Merged is the directory on which the overlays are mounted.
func (s Stack) Merged() string { return filepath.Join(s.Dir(), "merged") }

// Mount mounts every layer on the merged directory. A submount that cannot be
// mounted gives a warning.
func (s Stack) Mount(readOnly bool) (root *tree.Root, warnings []string, err error) {
	err = s.withImages(func(s Stack) (err error) {
		root, warnings, err = s.mountLayers(readOnly)
		return err
	})
	return root, warnings, err
}

func (s Stack) mountLayers(readOnly bool) (root *tree.Root, warnings []string, err error) {
	if err := s.CheckImported(); err != nil {
		return nil, nil, err
	}
	layers := s.List()
	var shift *os.File
	if s.Spec.Userns && !s.Spec.Chown {
		if shift, err = s.Spec.IDs.Namespace(); err != nil {
			return nil, nil, err
		}
		defer shift.Close()
	}
	if err := os.MkdirAll(s.Merged(), 0o755); err != nil {
		return nil, nil, err
	}
	target, err := os.Open(s.Merged())
	if err != nil {
		return nil, nil, err
	}
	defer target.Close()
	if err := s.mountLayer(layers[0], target, shift, readOnly); err != nil {
		return nil, nil, fmt.Errorf("cannot mount the root of %q: %w", s.Spec.Name, err)
	}
	if root, err = tree.OpenRoot(s.Merged()); err != nil {
		return nil, nil, err
	}
	for _, layer := range layers[1:] {
		err := s.Spec.IDs.AsRoot(func() error { return root.MkdirAll(layer.Point) })
		if err == nil {
			if target, err = root.Open(layer.Point, unix.O_PATH|unix.O_DIRECTORY); err == nil {
				err = s.mountLayer(layer, target, shift, readOnly)
				target.Close()
			}
		}
		if err != nil && layer.App != "" {
			root.Close()
			return nil, nil, fmt.Errorf("cannot mount the app %s: %w", layer.App, err)
		} else if err != nil {
			warnings = append(warnings,
				fmt.Sprintf("%s is left out of the clone: %v", text.Printable(layer.Point), err))
		}
	}
	return root, warnings, nil
}

func (s Stack) mountLayer(layer Layer, target, shift *os.File, readOnly bool) error {
	// A volatile mount leaves a marker in the work directory, which would make the next mount fail.
	if err := errors.Join(tree.RemoveAll(filepath.Join(layer.work(), "work", "incompat")),
		os.MkdirAll(layer.work(), 0o700)); err != nil {
		return err
	}
	// nspawn cannot idmap an overlay, but an overlay can be mounted on idmapped layers. That way
	// nothing is copied, and the owners on disk stay unchanged.
	for i, path := range []*string{&layer.Lower, &layer.Dir} {
		if shift == nil {
			break
		}
		shifted, err := idmap.Shifted(*path, shift)
		if err != nil {
			return err
		}
		defer shifted.Close()
		// Before Linux 6.15, a layer has to be attached while the overlay is mounted on it.
		*path = filepath.Join(s.Dir(), fmt.Sprint("shifted-", i))
		if err := os.MkdirAll(*path, 0o700); err != nil {
			return err
		}
		if err := mount.Attach(shifted, *path); err != nil {
			return err
		}
		defer unix.Unmount(*path, unix.MNT_DETACH) //nolint:errcheck // whoever unmounts the root removes what stays
	}
	var dirs [3]*os.File
	for i, path := range []string{layer.Lower, layer.Upper(), layer.work()} {
		dir, err := os.OpenFile(path, unix.O_PATH|unix.O_DIRECTORY, 0)
		if err != nil {
			return err
		}
		defer dir.Close()
		dirs[i] = dir
	}
	return mount.Overlay{Lower: dirs[0], Upper: dirs[1], Work: dirs[2], Volatile: s.Spec.Ephemeral,
		ReadOnly: readOnly}.Mount(target)
}

// CheckIdmap fails unless every filesystem that the layers are on can be idmapped.
func (s Stack) CheckIdmap() error {
	paths := []string{s.Data.Path("containers"), s.Base()}
	for _, layer := range s.Apps("") {
		paths = append(paths, layer.Lower)
	}
	if len(s.ImageFiles()) == 0 {
		return s.Spec.IDs.CanShift(paths...)
	}
	// The container has no directory yet in which to attach a packed root filesystem. Any directory
	// will do, because no other process sees this namespace.
	return mount.Privately(func() error {
		for _, file := range s.ImageFiles() {
			detached, err := mount.File(file, false)
			if err != nil {
				return err
			}
			point := s.Data.Path("state")
			defer detached.Close()
			if err := mount.Attach(detached, point); err != nil {
				return err
			}
			if err := errors.Join(s.Spec.IDs.CanShift(point), unix.Unmount(point, unix.MNT_DETACH)); err != nil {
				return err
			}
		}
		return s.Spec.IDs.CanShift(slices.DeleteFunc(paths, func(path string) bool {
			return strings.HasPrefix(path, "/proc/")
		})...)
	})
}

// View mounts the overlays where no other process can see them. They last until the result is closed.
// If more is not nil, it may add mounts below the root.
func (s Stack) View(readOnly bool, more func(*tree.Root) error) (detached *os.File, warnings []string, err error) {
	err = mount.Privately(func() (err error) {
		var root *tree.Root
		if root, warnings, err = s.Mount(readOnly); err != nil {
			return err
		}
		defer root.Close()
		// The namespace lasts until its thread has ended, and there is no way to wait for that.
		defer unix.Unmount(s.Merged(), unix.MNT_DETACH) //nolint:errcheck // it goes with the namespace anyway
		if more != nil {
			if err := more(root); err != nil {
				return err
			}
		}
		detached, err = mount.Clone(s.Merged())
		return err
	})
	return detached, warnings, err
}
