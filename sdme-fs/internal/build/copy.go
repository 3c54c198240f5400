package build

import (
	"bytes"
	"context"
	"io"
	"path"
	"strconv"
	"strings"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
)

// copy runs a COPY step by Docker's rules. It copies the content of a directory, and files from the
// host become root's.
func (b *Build) copy(ctx context.Context, root *tree.Root, step buildfile.Step) error {
	dest, err := root.Resolve(step.Dest)
	if err != nil {
		return err
	}
	for _, volatile := range []string{"/run", "/dev", "/proc", "/sys"} {
		if tree.Within(dest, volatile) {
			return fault.Errorf("%s is in %s, which is made anew at each boot", step.Dest, volatile).
				Hint("copy it elsewhere")
		}
	}
	uid, gid, err := lookUpOwner(root, step.Chown)
	if err != nil {
		return err
	}
	mode, _ := strconv.ParseUint(step.Chmod, 8, 12) // the plan has checked it
	w := tree.NewWriter(root)
	defer w.Close()
	w.ReplaceAtomically = true
	intoDirectory, count := root.IsDir(dest) || strings.HasSuffix(step.Dest, "/") || strings.HasSuffix(step.Dest, "/."),
		0
	target := func(name string, isDir bool) (string, error) {
		if count++; count > 1 && !intoDirectory {
			return "", fault.Errorf("there are several sources, and %s is not a directory", step.Dest).
				Hint("end it with /")
		} else if intoDirectory && !isDir {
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
			b.box.IDs.Shift(e)
			return w.Add(e, content)
		}
	}
	err = b.eachSource(ctx, step, func(s source) error {
		as, err := target(s.name, s.isDir())
		if err != nil {
			return err
		}
		return b.box.IDs.AsRoot(func() error { return s.walk(ctx, tree.Walker{}, as, sink(s.onHost)) })
	})
	for _, doc := range step.Inline {
		e := tree.FileEdit("", 0o644).Entry
		if e.Size = int64(len(doc.Body)); err == nil {
			e.Path, err = target(doc.Name, false)
		}
		if err == nil {
			err = b.box.IDs.AsRoot(func() error { return sink(true)(e, strings.NewReader(doc.Body)) })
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
		return 0, 0, fault.Errorf("%q is not a user or group of the tree", owner).
			Hint("add it in an earlier RUN, or use numbers")
	}
	return found.Uid, found.Gid, nil
}
