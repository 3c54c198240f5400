// Command sdme-cp copies files between the host, containers and root filesystems.
package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/place"
	"sdme/lib/text"
	"sdme/lib/tree"
)

type options struct{ force bool }

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "cp", Summary: "Copy files between the host, containers and root filesystems",
		Args:  "@state:|fs:@fs:|@files",
		Usage: "SRC DST [-f]", MinArgs: 2, MaxArgs: 2,
		About: `
Each side is a host path, NAME:/path in a running or stopped container, or
fs:NAME:/path in a root filesystem. In a container, a path means what it means
there, through binds and volumes. What is in memory, such as /tmp, can be copied
only while it runs.

It copies as cp -a does. If DST is a directory, the source is copied into it,
and SRC/. means the content of SRC. Directories that already exist keep their
attributes.`,
		Examples: `
sudo sdme cp ./app.conf web:/etc/
sudo sdme cp web:/var/log/nginx ./logs
sudo sdme cp build:/out/. fs:debian:/opt/app`,
		Flags: func(f *cli.Flags) {
			f.Bool(&opts.force, "f, force", "allow copying setuid files, file capabilities and devices to the host")
		},
		Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	from, to := place.Parse(args[0]), place.Parse(args[1])
	if from.Path == "" || to.Path == "" {
		return fault.Usagef("a path is empty").Hint("write NAME:/path")
	}
	closeAll, err := place.OpenBoth(ctx, env.Containers, from, to)
	if err != nil {
		return err
	}
	defer closeAll()
	source, err := from.Root.Lstat(from.Path)
	if err != nil {
		if cause := errors.Unwrap(err); cause != nil {
			err = cause
		}
		return fault.Errorf("cannot copy %s: %w", text.Printable(args[0]), err).Hint("check the path")
	}
	target, err := destination(from, to, source.Mode&unix.S_IFMT == unix.S_IFDIR)
	if err != nil {
		return err
	}
	if source.Mode&unix.S_IFMT == unix.S_IFREG && !to.OnHost() && to.Root.IsMountPoint(target) {
		return overwrite(from, to, target)
	}
	var data unix.Stat_t
	_ = unix.Stat(env.Config.Datadir, &data) // if it is missing, no directory matches it
	walker := tree.Walker{Skip: func(_ string, st *unix.Stat_t) bool {
		return st.Dev == data.Dev && st.Ino == data.Ino
	}}
	guarded := to.OnHost() && !from.OnHost() && !o.force
	if guarded {
		// Nothing is written if any of it would be refused.
		if err := walker.Walk(ctx, from.Root, from.Path, from.Path,
			func(e *tree.Entry, _ io.Reader) error { return checkHarmless(e) }); err != nil {
			return err
		}
	}
	return write(env, to, target, func(as string, sink tree.Sink) error {
		return walker.Walk(ctx, from.Root, from.Path, as, func(e *tree.Entry, content io.Reader) error {
			if err := checkHarmless(e); err != nil && guarded {
				return err
			}
			if e.Path == as && e.Type() == unix.S_IFREG && e.Size == 0 { // a file in /proc has content but no size
				generated, _ := io.ReadAll(io.LimitReader(content, text.MaxFile))
				e.Size, content = int64(len(generated)), bytes.NewReader(generated)
			}
			from.IDs.Unshift(e)
			to.IDs.Shift(e)
			return sink(e, content)
		})
	})
}

// overwrite writes into a file that is a mount point, and so cannot be replaced.
func overwrite(from, to *place.Place, target string) error {
	content, err := from.Root.ReadFile(from.Path, 1<<30)
	if err != nil {
		return err
	}
	return to.IDs.AsRoot(func() error { return to.Root.Overwrite(target, content) })
}

// destination is the path that the source becomes, by the rules of cp.
func destination(from, to *place.Place, isDir bool) (string, error) {
	target, base := to.Path, path.Base(from.Path)
	switch {
	case to.Root.IsDir(target) && base != "." && base != ".." && base != "/":
		target += "/" + base
	case to.Root.IsDir(target):
	case strings.HasSuffix(target, "/") && !isDir:
		return "", fault.Errorf("%s is not a directory", text.Printable(to.String())).
			Hint("make it first, or leave the last / out")
	case !to.Root.IsDir(path.Dir(strings.TrimRight(target, "/"))):
		return "", fault.Errorf("the directory that would hold %s is not there", text.Printable(to.String())).
			Hint("make it first")
	}
	// On the host, a symlink that is in the way may have come out of a container.
	target = strings.TrimRight(target, "/")
	dir, base := path.Split(target)
	var err error
	if to.OnHost() && target != strings.TrimRight(to.Path, "/") ||
		!to.Root.IsDir(target) && (to.OnHost() || !to.Root.Exists(target)) {
		dir, err = to.Root.Resolve(dir)
		target = path.Join(dir, base)
	} else {
		target, err = to.Root.Resolve(target)
	}
	if err != nil {
		return "", err
	}
	if source, _ := from.Root.Resolve(from.Path); from.Root == to.Root &&
		(target == source || isDir && tree.Within(target, source)) {
		return "", fault.Errorf("cannot copy %s into itself", text.Printable(from.String())).
			Hint("choose another destination")
	}
	return target, to.CheckWritable(target)
}

// write calls produce to write the tree at target.
func write(env *cli.Env, to *place.Place, target string, produce func(as string, sink tree.Sink) error) error {
	root, as := to.Root, target
	if to.OnHost() {
		// The writer's root is chosen so that no symlink below it can lead elsewhere on the host.
		top := target
		if st, err := to.Root.Lstat(top); err != nil || st.Mode&unix.S_IFMT != unix.S_IFDIR {
			top = path.Dir(target)
		}
		var err error
		if root, err = to.Root.Sub(top); err != nil {
			return err
		}
		defer root.Close()
		as = path.Join("/", strings.TrimPrefix(target, top))
	}
	w := tree.NewWriter(root)
	defer w.Close()
	w.ReplaceAtomically = true
	err := to.IDs.AsRoot(func() error { return produce(as, w.Add) })
	if err == nil {
		err = w.Finish()
	}
	if losses := w.Losses(); losses != "" {
		env.Warnf("%s", losses)
	}
	return err
}

func checkHarmless(e *tree.Entry) error {
	var what string
	switch {
	case e.Type() == unix.S_IFCHR || e.Type() == unix.S_IFBLK:
		what = "is a device"
	case e.Type() == unix.S_IFREG && e.Mode&(unix.S_ISUID|unix.S_ISGID) != 0:
		what = "is setuid or setgid"
	case e.Xattrs["security.capability"] != "":
		what = "has file capabilities"
	default:
		return nil
	}
	return fault.Errorf("%s %s, which could give the host's users more rights", text.Printable(e.Path), what).
		Hint("copy it all the same with -f")
}
