// Package private finds the host's files that a clone must not see: sdme's own, those that the user has
// named, and for a sandbox all that an unprivileged user could not read.
package private

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"sdme/lib/fault"
	"sdme/lib/mount"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Set is what a clone's upper layers must hide. Its paths have no symlinks in their parents.
type Set struct {
	// Own are sdme's data and settings.
	Own []string
	// Files are absent, and Dirs are empty. Dirs is sorted.
	Files, Dirs []string
	// MountPoints are the host's, which are hidden because an overlay shows what lies under a mount.
	MountPoints []string
	// Homes are also created if they are inside an empty directory.
	Homes []string
}

// Find returns what a new clone must not see. It resolves the Spec's hidden and shown paths, and changes
// its submounts: those that are hidden go, and a shown directory inside a hidden one becomes one.
func Find(ctx context.Context, s *spec.Spec, mounts mount.Table, own []string) (Set, error) {
	set := Set{Own: own}
	var err error
	if s.Hidden, err = resolveHidden(s.Hidden, mounts); err != nil {
		return set, err
	}
	if s.Shown, err = resolveShown(s.Shown, own); err != nil {
		return set, err
	}
	s.Shown = slices.DeleteFunc(s.Shown, func(path string) bool { return slices.Contains(s.Hidden, path) })
	s.OpaqueDirs = slices.DeleteFunc(s.OpaqueDirs, func(dir string) bool { return slices.Contains(s.Shown, dir) })
	for _, path := range s.Hidden {
		if isDir(path) {
			set.Dirs = append(set.Dirs, path)
		} else {
			set.Files = append(set.Files, path)
		}
	}
	if s.Sandbox {
		set.Homes = slices.DeleteFunc(Homes(mounts), func(home string) bool { return withinAny(home, s.Shown) })
		set.Dirs = append(set.Dirs, set.Homes...)
		if err := set.scan(ctx, s, mounts); err != nil {
			return set, err
		}
	}
	slices.Sort(set.Dirs)
	set.adjustSubmounts(s)
	return set, nil
}

func isDir(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.IsDir()
}

func withinAny(path string, dirs []string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return tree.Within(path, dir) })
}

func resolveHidden(paths []string, mounts mount.Table) (hidden []string, err error) {
	for _, path := range paths {
		real, err := filepath.EvalSymlinks(path)
		if err != nil {
			return nil, fault.Errorf("cannot hide %s: %w", text.Printable(path), err).
				Hint("name a file or directory that the host has")
		}
		hidden = append(hidden, mounts.Aliases(real)...)
	}
	return hidden, nil
}

// resolveShown returns the real path of each shown one, and the symlinks on the way to it.
func resolveShown(paths, own []string) (shown []string, err error) {
	for _, path := range paths {
		real, err := filepath.EvalSymlinks(path)
		if err != nil {
			return nil, fault.Errorf("cannot show %s: %w", text.Printable(path), err).
				Hint("name a file or directory that the host has")
		} else if real == "/" || withinAny(real, slices.Concat(own, kernelDirs)) {
			return nil, fault.Errorf("cannot show %s: no clone has the host's", text.Printable(real)).
				Hint("to share it, use -b")
		}
		shown = append(shown, real)
		for ; path != "/" && path != real; path = filepath.Dir(path) {
			dir, _ := filepath.EvalSymlinks(filepath.Dir(path)) // it has just been resolved
			if _, err := os.Readlink(path); err == nil {
				shown = append(shown, filepath.Join(dir, filepath.Base(path)))
			}
		}
	}
	return shown, nil
}

// kernelDirs are mounted anew in every container.
var kernelDirs = []string{"/proc", "/sys", "/dev", "/run"}

func (set *Set) adjustSubmounts(s *spec.Spec) {
	notCloned := slices.DeleteFunc(slices.Clone(set.MountPoints), func(point string) bool {
		return slices.Contains(s.Submounts, point)
	})
	empty := slices.Concat(set.Dirs, s.OpaqueDirs, notCloned)
	// The innermost directory that is either hidden or shown decides.
	isHidden := func(path string) bool {
		for ; path != "/" && !slices.Contains(s.Shown, path); path = filepath.Dir(path) {
			if slices.Contains(empty, path) {
				return true
			}
		}
		return false
	}
	s.Submounts = slices.DeleteFunc(s.Submounts, isHidden)
	for _, path := range s.Shown {
		if isDir(path) && isHidden(filepath.Dir(path)) {
			s.Submounts = append(s.Submounts, path)
		}
		s.KeepTmp = s.KeepTmp || tree.Within(path, "/tmp")
	}
	slices.Sort(s.Submounts)
	s.Submounts = slices.Compact(s.Submounts)
}
