package build

import (
	"cmp"
	"context"
	"crypto/sha256"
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

// source is one file or directory that a step reads.
type source struct {
	root *tree.Root
	// path is within root, and has no symlinks on the way. name is the path as --parents keeps it.
	path, name string
	// asRoot gives its files to root. mayUnpack says that an archive is unpacked.
	asRoot, mayUnpack, outsideContext bool
	ids                               idmap.Range
	ignored                           func(path string, isDir bool) bool
}

func (s source) isDir() bool {
	st, err := s.root.Lstat(s.path)
	return err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}

// walk passes on the source under another path, without what the patterns of --exclude match.
func (s source) walk(ctx context.Context, as string, exclude []string, sink tree.Sink) error {
	excluded, err := newMatcher(exclude)
	if err != nil {
		return fmt.Errorf("--exclude: %w", err)
	}
	w := tree.Walker{Skip: func(at string, st *unix.Stat_t) bool {
		within, isDir := strings.TrimPrefix(strings.TrimPrefix(at, as), "/"), st.Mode&unix.S_IFMT == unix.S_IFDIR
		if s.ignored != nil && s.ignored(path.Join(s.path, within), isDir) {
			return true
		}
		return (within != "" || !isDir) && excluded(cmp.Or(within, path.Base(s.name)), isDir)
	}}
	return w.Walk(ctx, s.root, s.path, as, func(e *tree.Entry, content io.Reader) error {
		if s.ids.Unshift(e); s.asRoot {
			e.UID, e.GID = 0, 0
		}
		return sink(e, content)
	})
}

// newMatcher returns a function that says whether the patterns of a .dockerignore match a relative path.
func newMatcher(patterns []string) (func(relative string, isDir bool) bool, error) {
	matcher, err := patternmatcher.New(patterns)
	if err != nil {
		return nil, err
	}
	return func(relative string, isDir bool) bool {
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

// readIgnoreFile returns the content of the first ignore file that there is.
func (b *Build) readIgnoreFile(contextRoot *tree.Root) ([]byte, error) {
	if data, err := os.ReadFile(b.IgnoreFile); b.IgnoreFile != "" && !tree.Absent(err) {
		return data, err
	}
	for _, name := range []string{"/.dockerignore", "/.containerignore"} {
		data, err := contextRoot.ReadFile(name, text.MaxFile)
		if _, dangling := contextRoot.Readlink(name); tree.Absent(err) && dangling == nil {
			// Its rules are all that is taken from outside, and they can only keep files out of the image.
			data, err = os.ReadFile(b.Context + name)
		}
		if !tree.Absent(err) {
			return data, err
		}
	}
	return nil, nil
}

// ignoreRules reads the context's .dockerignore. The result takes paths of the host, and always
// ignores the data directory.
func (b *Build) ignoreRules(contextRoot *tree.Root) (func(string, bool) bool, error) {
	data, err := b.readIgnoreFile(contextRoot)
	if err != nil {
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
	matches, err := newMatcher(patterns)
	if err != nil {
		return nil, fmt.Errorf(".dockerignore: %w", err)
	}
	datadir, _ := filepath.EvalSymlinks(b.Env.Config.Datadir) // it exists, because the build is staged in it
	return func(at string, isDir bool) bool {
		relative, inContext := strings.CutPrefix(at, strings.TrimSuffix(b.Context, "/")+"/")
		return at == datadir || inContext && matches(relative, isDir)
	}, nil
}

// digestInputs returns a digest of the files that a step reads from outside the build. Times do not count.
func (b *Build) digestInputs(ctx context.Context, s *step, announce bool) (string, error) {
	sum := sha256.New()
	var exclude []string
	add := func(from source) error {
		if from.outsideContext && announce {
			b.Env.Notef("%s: this copies %s from the host, outside the build context", s.At, text.Printable(from.path))
		}
		return from.walk(ctx, path.Join("/", from.name), exclude, func(e *tree.Entry, content io.Reader) error {
			fmt.Fprintf(sum, "%q %o %d %d %d %d %q %q %q\n", e.Path, e.Mode, e.UID, e.GID, e.Size, e.Device, e.Target,
				e.LinkTo, e.Xattrs)
			if content == nil {
				return nil
			}
			_, err := io.Copy(sum, content)
			return err
		})
	}
	var err error
	if s.Copy != nil && s.Copy.From == "" && s.Copy.Checksum == "" {
		exclude = s.Copy.Exclude
		for _, typed := range s.Copy.Sources {
			if err == nil {
				err = b.eachSource(ctx, s, typed, add)
			}
		}
	} else if s.Run != nil {
		for _, m := range s.Run.Mounts {
			if m.Type == buildfile.Bind && m.From == "" && err == nil {
				err = b.eachMatch(ctx, s, "", escape(cmp.Or(m.Source, "/")), add)
			}
		}
	}
	return fmt.Sprintf("%x", sum.Sum(nil)), err
}

// eachSource opens what one source of a COPY or ADD names.
func (b *Build) eachSource(ctx context.Context, s *step, typed string, visit func(source) error) error {
	c := s.Copy
	if c.Add && (buildfile.IsURL(typed) || buildfile.IsGit(typed)) {
		return b.visitRemote(ctx, c, typed, visit)
	}
	// --parents keeps what follows a "/./" in the pattern.
	dropped := 0
	if before, _, found := strings.Cut(typed, "/./"); found {
		dropped = len(strings.FieldsFunc(path.Clean("/"+before), func(r rune) bool { return r == '/' }))
	}
	found := false
	err := b.eachMatch(ctx, s, c.From, typed, func(from source) error {
		parts := strings.Split(strings.TrimPrefix(from.name, "/"), "/")
		if c.Parents {
			from.name = path.Join("/", path.Join(parts[min(dropped, len(parts)):]...))
		}
		found, from.mayUnpack = true, c.Add && (c.Unpack == nil || *c.Unpack)
		return visit(from)
	})
	switch {
	case err != nil || found || strings.ContainsAny(typed, "*?["):
		return err
	case c.From != "":
		return fmt.Errorf("nothing matches %s in %s", text.Printable(typed), text.Printable(c.From))
	}
	missing := fault.Errorf("nothing matches %s", text.Printable(typed)).
		Hint("it is looked for in %s, without the paths that .dockerignore names", b.Context)
	if b.LikeDocker && (!place.Parse(typed).OnHost() || path.IsAbs(typed) || strings.HasPrefix(typed, "..")) {
		missing = missing.Hint("the build of a directory reads nothing outside it; to allow that, name the " +
			"Dockerfile instead")
	}
	return missing
}

// escape makes a path a pattern that matches only itself.
func escape(name string) string {
	return strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`).Replace(name)
}

// eachMatch opens the paths that a pattern matches in a stage or, if from is empty, in the context.
func (b *Build) eachMatch(ctx context.Context, s *step, from, pattern string, visit func(source) error) error {
	if from != "" {
		stage, err := b.open(ctx, s.from[from])
		if err != nil {
			return err
		}
		defer stage.close()
		return visitAll(stage.Root, stage.ids, pattern, visit)
	}
	p := place.Parse(pattern)
	if !p.OnHost() && !b.LikeDocker {
		release, err := p.Open(ctx, b.Env.Containers, false)
		if err != nil {
			return err
		}
		defer release()
		return visitAll(p.Root, p.IDs, p.Path, visit)
	}
	// In a Dockerfile, even an absolute path is first looked for in the context.
	patterns := []string{escape(b.Context) + "/" + pattern, p.Path}
	if b.LikeDocker {
		patterns = []string{escape(b.Context) + path.Clean("/"+pattern)}
	}
	return b.visitOnHost(patterns, visit)
}

func visitAll(root *tree.Root, ids idmap.Range, pattern string, visit func(source) error) error {
	for _, m := range (&finder{root: root}).find("/" + pattern) {
		if err := visit(source{root: root, path: m.real, name: m.named, ids: ids}); err != nil {
			return err
		}
	}
	return nil
}

// visitOnHost opens the matches of the first pattern that has any.
func (b *Build) visitOnHost(patterns []string, visit func(source) error) (err error) {
	f := &finder{contextPath: b.Context}
	if f.root, err = tree.OpenRoot("/"); err != nil {
		return err
	}
	defer f.root.Close()
	if f.context, err = f.root.Sub(b.Context); err != nil {
		return err
	}
	defer f.context.Close()
	ignored, err := b.ignoreRules(f.context)
	if err != nil {
		return err
	}
	for _, pattern := range patterns {
		matches := slices.DeleteFunc(f.find(pattern), func(m match) bool {
			return ignored(m.named,
				f.root.IsDir(m.real))
		})
		for _, m := range matches {
			s := source{root: f.root, path: m.real, name: m.named, asRoot: true, ignored: ignored,
				outsideContext: !f.inContext(m.real)}
			if tree.Within(m.named, b.Context) {
				s.name = path.Join("/", strings.TrimPrefix(m.named, b.Context))
			}
			if !s.outsideContext {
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
				Hint("copy its target into %s", b.Context)
		}
	}
	return nil
}
