package container

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/tree"
)

// writableBinds are the folders that systemd may still write to on a read-only root: without
// them logind fails, and the journal ends with the boot. Their sources are in the folder dir.
func (s *Spec) writableBinds(dir string) (binds []Bind) {
	if s.ReadOnly {
		for i, path := range []string{"/var/lib/systemd", "/var/log/journal"} {
			binds = append(binds, Bind{Host: filepath.Join(dir, fmt.Sprint("writable-", i)), Container: path})
		}
	}
	return binds
}

// exposeWritable mounts those sources. Given the folders' own paths, nspawn would follow the
// container's symlinks on the host.
func (c *Container) exposeWritable(root *tree.Root) error {
	for _, bind := range c.writableBinds(c.Dir()) {
		if err := c.IDs.AsRoot(func() error { return root.MkdirAll(bind.Container) }); err != nil {
			return err
		}
		if err := os.MkdirAll(bind.Host, 0o700); err != nil {
			return err
		}
		dir, err := root.Open(bind.Container, unix.O_PATH|unix.O_DIRECTORY)
		if err != nil {
			return err
		}
		defer dir.Close()
		clone, err := mount.CloneOne(tree.FDPath(dir))
		if err != nil {
			return err
		}
		defer clone.Close()
		if err := mount.Attach(clone, bind.Host); err != nil {
			return err
		}
	}
	return nil
}
