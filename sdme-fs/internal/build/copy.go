package build

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"
	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/place"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
)

// source is one file or folder that a COPY names.
type source struct {
	root *tree.Root
	// path has no symlinks, and name is the last element as it was named.
	path, name string
	onHost     bool
	ids        idmap.Range
	ignored    func(path string, isDir bool) bool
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

// ignoreRules reads the context's .dockerignore. The data directory is always left out.
func (b *Build) ignoreRules() (func(string, bool) bool, error) {
	content, err := text.ReadFile(filepath.Join(b.Context, ".dockerignore"))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	patterns, err := ignorefile.ReadAll(strings.NewReader(content))
	if err != nil {
		return nil, err
	}
	matcher, err := patternmatcher.New(patterns)
	if err != nil {
		return nil, fmt.Errorf(".dockerignore: %w", err)
	}
	datadir, _ := filepath.EvalSymlinks(b.Env.Config.Datadir) // it exists, since we build in it
	return func(at string, isDir bool) bool {
		relative, inContext := strings.CutPrefix(at, strings.TrimSuffix(b.Context, "/")+"/")
		if !inContext || at == datadir {
			return at == datadir
		}
		// An exception may bring back something inside an ignored folder.
		for _, p := range matcher.Patterns() {
			if isDir && p.Exclusion() && (strings.HasPrefix(p.String(), relative+"/") || strings.Contains(p.String(), "*") && strings.Contains(p.String(), "/")) {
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
	s, patterns := source{root: p.Root, ids: p.IDs, onHost: p.OnHost(), ignored: func(string, bool) bool { return false }}, []string{p.Path}
	if s.onHost {
		// A Dockerfile means its own folder, even by an absolute path.
		escaped := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`).Replace(b.Context)
		patterns = []string{escaped + "/" + typed, p.Path}
		if s.ignored, err = b.ignoreRules(); err != nil {
			return err
		}
	}
	for _, pattern := range patterns {
		found := false
		for _, match := range glob(p.Root, "/", strings.Split(path.Clean(pattern), "/")[1:]) {
			if s.path, err = p.Root.Resolve(match); err != nil {
				return err
			}
			if s.name = path.Base(match); !s.ignored(match, p.Root.IsDir(match)) {
				if found, err = true, visit(s); err != nil {
					return err
				}
			}
		}
		if found {
			return nil
		}
	}
	return fault.Errorf("nothing matches %s", text.Printable(typed)).Hint("paths of the host are looked for in %s, less what .dockerignore names", b.Context)
}

func glob(root *tree.Root, dir string, parts []string) (matches []string) {
	if len(parts) == 0 || parts[0] == "" {
		if root.Exists(dir) {
			return []string{dir}
		}
		return nil
	}
	if !strings.ContainsAny(parts[0], `*?[\`) {
		return glob(root, path.Join(dir, parts[0]), parts[1:])
	}
	names, _ := root.ReadDir(dir) // what is no folder has no matches
	slices.Sort(names)
	for _, name := range names {
		if matched, _ := path.Match(parts[0], name); matched || name == parts[0] {
			matches = append(matches, glob(root, path.Join(dir, name), parts[1:])...)
		}
	}
	return matches
}

// copy follows Docker's rules: a folder gives its content, and the host's files become root's.
func (b *Build) copy(ctx context.Context, root *tree.Root, step buildfile.Step) error {
	dest, err := root.Resolve(step.Dest)
	if err != nil {
		return err
	}
	for _, volatile := range []string{"/run", "/dev", "/proc", "/sys"} {
		if tree.Within(dest, volatile) {
			return fault.Errorf("%s is in %s, which is made anew at each boot", step.Dest, volatile).Hint("copy it elsewhere")
		}
	}
	uid, gid, err := lookUpOwner(root, step.Chown)
	if err != nil {
		return err
	}
	mode, _ := strconv.ParseUint(step.Chmod, 8, 12) // the plan has checked it
	w := tree.NewWriter(root)
	defer w.Close()
	w.Gentle = true
	intoFolder, count := root.IsDir(dest) || strings.HasSuffix(step.Dest, "/") || strings.HasSuffix(step.Dest, "/."), 0
	target := func(name string, isDir bool) (string, error) {
		if count++; count > 1 && !intoFolder {
			return "", fault.Errorf("there are several sources, and %s is not a folder", step.Dest).Hint("end it with /")
		} else if intoFolder && !isDir {
			return path.Join(dest, name), nil
		}
		return dest, nil
	}
	sink := func(ours bool) tree.Sink {
		return func(e *tree.Entry, content io.Reader) error {
			if ours || step.Chown != "" {
				e.UID, e.GID = uid, gid
			}
			if step.Chmod != "" && e.Type() != unix.S_IFLNK {
				e.Mode = e.Type() | uint32(mode)
			}
			return w.Add(e, content)
		}
	}
	err = b.eachSource(ctx, step, func(s source) error {
		as, err := target(s.name, s.root.IsDir(s.path))
		if err != nil {
			return err
		}
		return s.walk(ctx, tree.Walker{}, as, sink(s.onHost))
	})
	for _, doc := range step.Inline {
		e := tree.FileEdit("", 0o644).Entry
		if e.Size = int64(len(doc.Body)); err == nil {
			e.Path, err = target(doc.Name, false)
		}
		if err == nil {
			err = sink(true)(e, strings.NewReader(doc.Body))
		}
	}
	if err != nil {
		return err
	}
	return w.Finish()
}

// lookUpOwner reads USER[:GROUP] in a tree. Empty is root.
func lookUpOwner(root *tree.Root, owner string) (uid, gid int, err error) {
	if owner == "" {
		return 0, 0, nil
	}
	passwd, _ := root.ReadFile("/etc/passwd", 64<<20) // numbers need no files
	groups, _ := root.ReadFile("/etc/group", 64<<20)
	number, _ := strconv.Atoi(owner)
	found, err := user.GetExecUser(owner, &user.ExecUser{Gid: number}, bytes.NewReader(passwd), bytes.NewReader(groups))
	if err != nil {
		return 0, 0, fault.Errorf("%q is not a user or group of the tree", owner).Hint("add it in an earlier RUN, or use numbers")
	}
	return found.Uid, found.Gid, nil
}
