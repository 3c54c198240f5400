package swap

import (
	"errors"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Stager writes the new files of a transaction's steps. It follows no symlink on the way to them.
type Stager struct {
	Root *tree.Root
	// Verbatim keeps SELinux labels, for files that go back to where they were.
	Verbatim bool

	dirName string
	dir     *tree.Root
	writer  *tree.Writer
	lost    map[string]bool
}

// StagedPath is where a path at or below the step's own is staged.
func (s Step) StagedPath(name string) string { return s.TempPath() + strings.TrimPrefix(name, s.Path) }

// Add stages an entry, whose path is the step's or is below it. Parents come before their children.
func (g *Stager) Add(step Step, e tree.Entry, content io.Reader) error {
	if err := g.enter(path.Dir(step.Path)); err != nil {
		return err
	}
	isTop := e.Path == step.Path
	e.Path, e.LinkTo = "/"+step.Temp+strings.TrimPrefix(e.Path, step.Path), ""
	if err := g.writer.Add(&e, content); err != nil {
		return err
	}
	if isTop && e.Type() != unix.S_IFLNK {
		// It has inherited its directory's default ACL, if that has one.
		for _, acl := range []string{"system.posix_acl_access", "system.posix_acl_default"} {
			if _, wanted := e.Xattrs[acl]; !wanted || e.IsDir() {
				_ = unix.Lremovexattr(g.dir.Path()+e.Path, acl)
			}
		}
	}
	return nil
}

// Link stages a path as a hard link to the file that is now at another.
func (g *Stager) Link(step Step, name, existing string) error {
	f, err := g.Root.OpenExact(existing, unix.O_PATH|unix.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer f.Close()
	return g.LinkFile(step, name, f)
}

// LinkFile stages a path as a hard link to an open file.
func (g *Stager) LinkFile(step Step, name string, f *os.File) error {
	return g.Root.Link(f, step.StagedPath(name))
}

func (g *Stager) enter(name string) error {
	if g.writer != nil && name == g.dirName {
		return nil
	}
	if err := g.Close(); err != nil {
		return err
	}
	dir, err := g.Root.OpenExact(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	g.dirName, g.dir = name, tree.NewRoot(dir)
	g.writer = tree.NewWriter(g.dir)
	g.writer.Verbatim = g.Verbatim
	g.writer.StartWriteback()
	return nil
}

// Close completes what has been added. The stager can be used again after it.
func (g *Stager) Close() error {
	if g.writer == nil {
		return nil
	}
	err := g.writer.Finish()
	g.writer.Close()
	if g.lost == nil {
		g.lost = map[string]bool{}
	}
	maps.Copy(g.lost, g.writer.Lost)
	g.writer = nil
	return errors.Join(err, g.dir.Close())
}

// Lost names the extended attributes that a filesystem would not take.
func (g *Stager) Lost() []string { return slices.Sorted(maps.Keys(g.lost)) }
