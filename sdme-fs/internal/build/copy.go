package build

import (
	"context"
	"errors"
	"io"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
)

// copier carries out one COPY or ADD by Docker's rules.
type copier struct {
	*buildfile.Copy
	root *files
	// dest is Dest without symlinks.
	dest     string
	uid, gid int
	chmod    func(uint32) uint32
	// intoDirectory says that a file keeps its name. count is the number of sources so far.
	intoDirectory bool
	count         int
}

func (b *Build) copy(ctx context.Context, root *files, s *step, booted bool) (err error) {
	c := &copier{Copy: s.Copy, root: root}
	if c.dest, err = root.Resolve(c.Dest); err != nil {
		return err
	}
	for _, volatile := range []string{"/run", "/dev", "/proc", "/sys"} {
		if booted && tree.Within(c.dest, volatile) {
			return fault.Errorf("%s is in %s, which is made anew at each boot", c.Dest,
				volatile).Hint("copy it elsewhere")
		}
	}
	if c.uid, c.gid, err = lookUpOwner(root.Root, c.Chown); err != nil {
		return err
	}
	if c.chmod, err = c.ChangeMode(); err != nil {
		return err
	}
	c.intoDirectory = root.IsDir(c.dest) || strings.HasSuffix(c.Dest, "/")
	for _, typed := range c.Sources {
		err := b.eachSource(ctx, s, typed, func(from source) error {
			if from.mayUnpack {
				if unpacked, err := b.unpack(ctx, from, func(dir source) error { return c.add(ctx, dir) }); unpacked ||
					err != nil {
					return err
				}
			}
			return c.add(ctx, from)
		})
		if err != nil {
			return err
		}
	}
	for _, doc := range c.Inline {
		e := tree.FileEdit(doc.Body, 0o644).Entry
		if e.Path, err = c.target(doc.Name, false); err != nil {
			return err
		}
		e.Size = int64(len(doc.Body))
		if err := root.write(func(sink tree.Sink) error {
			return sink(c.adjust(e),
				strings.NewReader(doc.Body))
		}); err != nil {
			return err
		}
	}
	return nil
}

// target returns the path that a source becomes, and creates the directory that it goes into.
func (c *copier) target(name string, isDir bool) (string, error) {
	if c.count++; c.count > 1 && !c.root.IsDir(c.dest) {
		return "", fault.Errorf("there are several sources, and %s is not a directory", c.Dest).Hint("end it with /")
	}
	target := c.dest
	if c.intoDirectory && !isDir || c.count > 1 && !isDir || c.Parents {
		target = path.Join(c.dest, name)
	}
	if isDir && !c.Parents {
		return target, c.root.makeDirs(target, c.uid, c.gid)
	}
	return target, c.root.makeDirs(path.Dir(target), c.uid, c.gid)
}

func (c *copier) adjust(e *tree.Entry) *tree.Entry {
	if c.Chown != "" {
		e.UID, e.GID = c.uid, c.gid
	}
	if e.Type() != unix.S_IFLNK {
		e.Mode = c.chmod(e.Mode)
	}
	return e
}

// add copies a file, or the content of a directory.
func (c *copier) add(ctx context.Context, from source) error {
	name := path.Base(from.name)
	if c.Parents {
		name = from.name
	}
	as, err := c.target(name, from.isDir())
	if err != nil {
		return err
	}
	return c.root.write(func(sink tree.Sink) error {
		return from.walk(ctx, as, c.Exclude, func(e *tree.Entry, content io.Reader) error {
			if c.adjust(e); e.IsDir() && e.Path != as {
				if err := c.updateDirectory(*e); err != nil {
					return err
				}
			}
			return sink(e, content)
		})
	})
}

// updateDirectory gives a directory that exists already the owner and mode of the one that is copied onto it.
func (c *copier) updateDirectory(e tree.Entry) error {
	dir, err := c.root.Open(e.Path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return nil // the writer creates it, or follows the symlink
	}
	defer dir.Close()
	e.Xattrs = nil
	c.root.ids.Shift(&e)
	return errors.Join(dir.Chown(e.UID, e.GID), unix.Fchmod(int(dir.Fd()), e.Mode&0o7777))
}

// lookUpOwner reads the USER[:GROUP] of --chown in a tree. A number alone is also the group.
func lookUpOwner(root *tree.Root, owner string) (uid, gid int, err error) {
	if _, err := strconv.Atoi(owner); err == nil {
		owner += ":" + owner
	}
	found, err := app.LookUpUser(root, owner)
	if err != nil {
		return 0, 0, fault.Errorf("%q is not a user or group of the tree",
			owner).Hint("add it in an earlier RUN, or use numbers")
	}
	return found.Uid, found.Gid, nil
}
