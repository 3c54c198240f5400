package main

import (
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// cloneSource resolves a subPath within its volume, which another app may have filled with symlinks.
func cloneSource(m app.Mount) (*os.File, error) {
	if m.SubPath == "" && m.Group == nil {
		return mount.Clone(m.Source)
	}
	volume, err := tree.OpenRoot(m.Source)
	if err != nil {
		return nil, err
	}
	defer volume.Close()
	if m.Group != nil {
		if err := share(m.Source, *m.Group); err != nil {
			return nil, fmt.Errorf("fsGroup: %w", err)
		}
	}
	missing := !volume.Exists("/" + m.SubPath)
	if missing {
		if err := volume.MkdirAll(m.SubPath); err != nil {
			return nil, fmt.Errorf("the volume has no subPath %s: %w", m.SubPath, err)
		}
	}
	source, err := volume.Open("/"+m.SubPath, unix.O_PATH)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	if top, err := volume.Stat("/"); missing && err == nil {
		_ = unix.Chmod(tree.FDPath(source), top.Mode&0o7777) // at worst only root can write to it
	}
	return mount.Clone(tree.FDPath(source))
}

// share gives a group ownership of a volume, unless its top directory shows that this has been done.
func share(dir string, group int) error {
	var top unix.Stat_t
	if err := unix.Stat(dir, &top); err != nil || int(top.Gid) == group && top.Mode&unix.S_ISGID != 0 {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	give := func(name string, info fs.FileInfo) error {
		if err := root.Lchown(name, -1, group); err != nil || info.Mode()&fs.ModeSymlink != 0 {
			return err
		} else if info.IsDir() {
			return root.Chmod(name, info.Mode()|0o770|fs.ModeSetgid)
		}
		return root.Chmod(name, info.Mode()|0o660)
	}
	err = fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		return give(name, info)
	})
	info, failed := root.Stat(".")
	if err != nil {
		return err
	}
	if failed != nil {
		return failed
	}
	return give(".", info)
}

// protectSubmounts makes the mounts below a volume read-only. The volume itself stays as it is, until the
// mount points of other volumes have been created in it. Those volumes may be writable.
func protectSubmounts(clone *os.File) error {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(clone.Fd()), &fs); err != nil {
		return err
	}
	err := unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE,
		&unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	if err != nil || fs.Flags&unix.ST_RDONLY != 0 {
		return err
	}
	return unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY})
}
