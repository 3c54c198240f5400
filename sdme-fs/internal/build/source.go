package build

import (
	"context"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"
	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/place"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
)

// source is one file or directory that a COPY names.
type source struct {
	root *tree.Root
	// path is within root, and has no symlinks on the way. name is its last element as it was written.
	path, name string
	// onHost says that it is not in a container or root filesystem.
	onHost, outsideContext bool
	ids                    idmap.Range
	ignored                func(path string, isDir bool) bool
}

func (s source) isDir() bool {
	st, err := s.root.Lstat(s.path)
	return err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}

func (s source) walk(ctx context.Context, w tree.Walker, as string, sink tree.Sink) error {
	then := w.Skip
	w.Skip = func(at string, st *unix.Stat_t) bool {
		real := path.Join(s.path, strings.TrimPrefix(at, as))
		return s.ignored(real, st.Mode&unix.S_IFMT == unix.S_IFDIR) || then != nil && then(at, st)
	}
	return w.Walk(ctx, s.root, s.path, as, func(e *tree.Entry, content io.Reader) error {
		s.ids.Unshift(e)
		return sink(e, content)
	})
}

// ignoreRules reads the context's .dockerignore. The result takes paths of the host, and always
// ignores the data directory.
func (b *Build) ignoreRules(contextRoot *tree.Root) (func(string, bool) bool, error) {
	data, err := contextRoot.ReadFile("/.dockerignore", text.MaxFile)
	if _, dangling := contextRoot.Readlink("/.dockerignore"); tree.Absent(err) && dangling == nil {
		// Its rules are all that is taken from outside, and they can only keep files out of the image.
		data, err = os.ReadFile(filepath.Join(b.Context, ".dockerignore"))
	}
	if err != nil && !tree.Absent(err) {
		return nil, err
	}
	content, err := text.Decode(data)
	if err != nil {
		return nil, fmt.Errorf(".dockerignore: %w", err)
	}
	patterns, err := ignorefile.ReadAll(strings.NewReader(content))
	if err != nil {
		return nil, err
	}
	matcher, err := patternmatcher.New(patterns)
	if err != nil {
		return nil, fmt.Errorf(".dockerignore: %w", err)
	}
	datadir, _ := filepath.EvalSymlinks(b.Env.Config.Datadir) // it exists, because the build is staged in it
	return func(at string, isDir bool) bool {
		relative, inContext := strings.CutPrefix(at, strings.TrimSuffix(b.Context, "/")+"/")
		if !inContext || at == datadir {
			return at == datadir
		}
		// An exception pattern may include something inside an ignored directory.
		for _, p := range matcher.Patterns() {
			wild := strings.Contains(p.String(), "*") && strings.Contains(p.String(), "/")
			if isDir && p.Exclusion() && (strings.HasPrefix(p.String(), relative+"/") || wild) {
				return false
			}
		}
		matches, _ := matcher.MatchesOrParentMatches(relative) // New has checked the patterns
		return matches
	}, nil
}

// eachSource opens the sources of a step in turn.
func (b *Build) eachSource(ctx context.Context, step buildfile.Step, visit func(source) error) error {
	for _, typed := range step.Sources {
		if err := b.visitSource(ctx, typed, visit); err != nil {
			return err
		}
	}
	return nil
}

func (b *Build) visitSource(ctx context.Context, typed string, visit func(source) error) error {
	p := place.Parse(typed)
	release, err := p.Open(ctx, b.Env.Containers, false)
	if err != nil {
		return err
	}
	defer release()
	f, patterns := &finder{root: p.Root}, []string{p.Path}
	ignored := func(string, bool) bool { return false }
	if p.OnHost() {
		if f.context, err = p.Root.Sub(b.Context); err != nil {
			return err
		}
		defer f.context.Close()
		if ignored, err = b.ignoreRules(f.context); err != nil {
			return err
		}
		// In a Dockerfile, even an absolute path is first looked for in the context.
		escaped := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`).Replace(b.Context)
		f.contextPath, patterns = b.Context, []string{escaped + "/" + typed, p.Path}
	}
	for _, pattern := range patterns {
		matches := slices.DeleteFunc(f.find(pattern), func(m match) bool {
			return ignored(m.named, p.Root.IsDir(m.real))
		})
		for _, m := range matches {
			s := source{
				root: p.Root, path: m.real, name: path.Base(m.named), onHost: p.OnHost(), ids: p.IDs, ignored: ignored,
			}
			if s.outsideContext = s.onHost && !f.inContext(m.real); f.inContext(m.real) {
				// Opened from the context, the path stays inside even if a link is swapped in now.
				s.root, s.path = f.context, path.Join("/", strings.TrimPrefix(m.real, b.Context))
				s.ignored = func(at string, isDir bool) bool { return ignored(path.Join(b.Context, at), isDir) }
			}
			if err := visit(s); err != nil {
				return err
			}
		}
		if len(matches) > 0 {
			return nil
		} else if f.escaping != "" {
			return fault.Errorf("%s is a symlink that leads out of the build context", text.Printable(f.escaping)).
				Hint("copy its target into %s, or write the target's own path in the COPY", b.Context)
		}
	}
	return fault.Errorf("nothing matches %s", text.Printable(typed)).
		Hint("paths of the host are looked for in %s, except for those that .dockerignore names", b.Context)
}
