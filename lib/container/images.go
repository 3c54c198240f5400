package container

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/tree"
)

// A packed root filesystem and a capped disk are files, which are mounted when a path in
// them is asked for. Nothing else can see those mounts, and they end with the process.

// Tree is the folder with a root filesystem's files.
func (s *Store) Tree(fs string) (string, error) { return s.open(s.path("fs", fs), false) }

// IsPacked reports whether a root filesystem is one squashfs file.
func (s *Store) IsPacked(fs string) bool { return isFile(s.path("fs", fs)) }

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// mountKey tells a file from one that has since taken its place.
type mountKey struct{ device, inode uint64 }

// open returns a folder as it is, and mounts a file. If that fails, the path that it returns leads nowhere.
func (s *Store) open(path string, writable bool) (string, error) {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return path, nil
	}
	s.mounting.Lock()
	defer s.mounting.Unlock()
	key := mountKey{st.Dev, st.Ino}
	if s.mounted[key] == nil {
		detached, err := mount.File(path, writable)
		if err != nil {
			return path, err
		}
		if s.mounted == nil {
			s.mounted = map[mountKey]*os.File{}
		}
		s.mounted[key] = detached
	}
	return tree.FDPath(s.mounted[key]), nil
}

// at is Store.open, or within withImages the place where the file is attached.
func (c *Container) at(path string) string {
	if dir, ok := c.attached[path]; ok {
		return dir
	}
	dir, _ := c.store.open(path, path == c.diskPath()) // Openable says what is wrong
	return dir
}

// imageFiles lists the files that the container's layers are in.
func (c *Container) imageFiles() (files []string) {
	for _, fs := range c.RootFilesystems() {
		if c.store.IsPacked(fs) {
			files = append(files, c.store.path("fs", fs))
		}
	}
	if c.Disk != 0 && exists(c.diskPath()) {
		files = append(files, c.diskPath())
	}
	return files
}

// Openable is Damage, and also says why one of those files cannot be mounted.
func (c *Container) Openable() error {
	err := c.Damage()
	for _, path := range c.imageFiles() {
		if err == nil {
			_, err = c.store.open(path, path == c.diskPath())
		}
	}
	return err
}

// withImages runs fn with those files attached in this thread's mount namespace. Before
// Linux 6.15, that is what it takes to clone a mount or to make it a layer.
func (c *Container) withImages(fn func() error) error {
	c.attached = map[string]string{}
	defer func() { c.attached = nil }()
	for i, path := range c.imageFiles() {
		detached, err := mount.File(path, path == c.diskPath())
		if err != nil {
			return err
		}
		dir := filepath.Join(c.Dir(), fmt.Sprint("image-", i))
		defer detached.Close()
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		if err := mount.Attach(detached, dir); err != nil {
			return err
		}
		defer unix.Unmount(dir, unix.MNT_DETACH) //nolint:errcheck // UnmountRoot takes what stays
		c.attached[path] = dir
	}
	return fn()
}
