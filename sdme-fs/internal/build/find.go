package build

import (
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// finder expands the wildcards of a COPY source. It follows symlinks, but never one that is in the
// build context and leads out of it.
type finder struct {
	root *tree.Root
	// context is the directory contextPath of root. It is nil unless root is the host's.
	context     *tree.Root
	contextPath string
	// escaping is the last symlink that was not followed for that reason.
	escaping string
}

// match is a path as the pattern spells it, and with its symlinks resolved.
type match struct{ named, real string }

func (f *finder) inContext(real string) bool {
	return f.context != nil && tree.Within(real, f.contextPath)
}

func (f *finder) find(pattern string) []match {
	return f.expand(match{"/", "/"}, strings.FieldsFunc(path.Clean(pattern), func(r rune) bool { return r == '/' }))
}

func (f *finder) expand(dir match, parts []string) (matches []match) {
	if len(parts) == 0 {
		return []match{dir}
	}
	if parts[0] == "**" && len(parts) > 1 { // any number of directories, through no symlink
		matches = f.expand(dir, parts[1:])
		names, _ := f.root.ReadDir(dir.real)
		for _, name := range slices.Sorted(slices.Values(names)) {
			below := match{path.Join(dir.named, name), path.Join(dir.real, name)}
			if st, err := f.root.Lstat(below.real); err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
				matches = append(matches, f.expand(below, parts)...)
			}
		}
		return matches
	}
	names, wild := parts[:1], strings.ContainsAny(parts[0], `*?[\`)
	if wild {
		names, _ = f.root.ReadDir(dir.real) // what is not a directory has no matches
		slices.Sort(names)
	}
	for _, name := range names {
		if matched, _ := path.Match(parts[0], name); !matched && name != parts[0] {
			continue
		}
		named, link := path.Join(dir.named, name), path.Join(dir.real, name)
		real, err := f.root.Resolve(link)
		if err == nil && f.inContext(dir.real) && !f.inContext(real) {
			// As in Docker, the context is then the link's root.
			real, err = f.context.Resolve(strings.TrimPrefix(link, f.contextPath))
			if real = path.Join(f.contextPath, real); !f.root.Exists(real) {
				if f.escaping = link; wild && len(parts) == 1 {
					matches = append(matches, match{named, link}) // a wildcard copies the link itself
				}
			}
		}
		if err == nil && f.root.Exists(real) {
			matches = append(matches, f.expand(match{named, real}, parts[1:])...)
		}
	}
	return matches
}
