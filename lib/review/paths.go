package review

import (
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/changes"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Paths limits a comparison to some paths and all below them.
type Paths []string

// Has reports whether a path is one of them, or is below one.
func (p Paths) Has(name string) bool {
	return slices.ContainsFunc(p, func(dir string) bool { return tree.Within(name, dir) })
}

// Leads reports whether a comparison has to enter a path.
func (p Paths) Leads(name string) bool {
	return p.Has(name) || slices.ContainsFunc(p, func(dir string) bool { return tree.Within(dir, name) })
}

// ResolvePaths turns the paths on the command line into those that the comparison reports. A path
// that is on neither side is refused, because an empty result would claim that it is unchanged.
func ResolvePaths(
	notes datadir.Notes, typed []string, mounts []string, sides ...*changes.Stack,
) (paths Paths, err error) {
	if len(typed) == 0 {
		return Paths{"/"}, nil
	}
	for _, name := range typed {
		meanings := []string{"/" + name}
		if cwd, err := unix.Getwd(); err == nil && !path.IsAbs(name) {
			meanings = []string{cwd + "/" + name, "/" + name}
		}
		var found []string
		for _, meaning := range meanings {
			if found = locate(meaning, sides); len(found) > 0 {
				break
			}
		}
		covered := coveredBy(path.Clean(meanings[0]), mounts)
		if len(found) == 0 {
			missing := fault.Errorf("%s is on neither side", text.Printable(path.Clean(meanings[0])))
			if covered != "" {
				return nil, missing.Hint("diff does not see into %s, which is a separate mount", covered)
			}
			return nil, missing.Hint("check the path; a relative one starts at the current directory")
		} else if covered != "" {
			notes.Warnf("%s is a separate mount in the container, so changes there are not shown", covered)
		}
		paths = append(paths, found...)
	}
	return paths, nil
}

// locate lists where a path leads on each side. For a symlink, that is both the link and its target.
func locate(name string, sides []*changes.Stack) (found []string) {
	for _, side := range sides {
		for _, followLast := range []bool{false, true} {
			if real, exists := side.Resolve(name, followLast); exists {
				found = append(found, real)
			}
		}
	}
	return found
}

// coveredBy returns the mount point that hides a path from the container's layers, if there is one.
func coveredBy(name string, points []string) string {
	for _, point := range points {
		if tree.Within(name, point) {
			return text.Printable(point)
		}
	}
	return ""
}
