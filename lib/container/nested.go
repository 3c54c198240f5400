package container

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/mount"
	"sdme/lib/network"
	"sdme/lib/pid1"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// nestedBinds returns the binds that a container needs in order to run containers. Their storage is
// kept outside the overlay, because an overlay cannot be the upper layer of another.
func (c *Container) nestedBinds() (binds []spec.Bind) {
	if !c.Nested {
		return nil
	}
	for _, runtime := range []string{"docker", "containerd", "containers"} {
		binds = append(binds, spec.Bind{
			Host: filepath.Join(c.Dir(), "storage", runtime), Container: "/var/lib/" + runtime,
		})
	}
	if modules, err := filepath.EvalSymlinks("/lib/modules"); err == nil {
		binds = append(binds, spec.Bind{Host: modules, Container: "/lib/modules", ReadOnly: true})
	}
	if datadir.Exists("/dev/fuse") {
		binds = append(binds, spec.Bind{Host: "/dev/fuse", Container: "/dev/fuse"})
	}
	return binds
}

// AllBinds returns the binds that sdme adds, followed by the user's.
func (c *Container) AllBinds() []Bind { return append(c.nestedBinds(), c.ContainerBinds()...) }

// OpenSysctls makes a nested container's /proc/sys writable. Its root can then set the sysctls of its
// own namespaces. It cannot set the host's, because it is not the host's root.
func (c *Container) OpenSysctls(ctx context.Context) error {
	if !c.Nested {
		return nil
	}
	return pid1.With(ctx, c.store.Host, c.Name, func(l *pid1.Leader) error {
		sysctls, err := l.Root.Open("/proc/sys", unix.O_PATH)
		if err != nil {
			return err
		}
		defer sysctls.Close()
		var fs unix.Statfs_t
		if err := unix.Fstatfs(int(sysctls.Fd()), &fs); err != nil || fs.Type != unix.PROC_SUPER_MAGIC {
			return err // the container has put something else there, such as a read-only bind
		}
		err = mount.InNamespaces([]string{l.Path("ns/mnt")}, func() error {
			return unix.MountSetattr(int(sysctls.Fd()), "", unix.AT_EMPTY_PATH,
				&unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY})
		})
		// What /proc/sys/net has depends on the network of whoever looks.
		return errors.Join(err, network.Inside(l.Path("ns/net"), func() error { return c.coverConntrackMax(l) }))
	})
}

// coverConntrackMax binds a plain file over a sysctl that kube-proxy writes and reads back. The kernel
// has one value for the whole host.
func (c *Container) coverConntrackMax(l *pid1.Leader) error {
	const sysctl = "/proc/sys/net/netfilter/nf_conntrack_max"
	value, err := l.Root.ReadFile(sysctl, 64)
	if err != nil {
		return nil //nolint:nilerr // the host has not loaded the module
	}
	target, err := l.Root.Open(sysctl, unix.O_PATH)
	if err != nil {
		return err
	}
	defer target.Close()
	file := filepath.Join(c.runtimeDir(), filepath.Base(sysctl))
	if err := errors.Join(os.WriteFile(file, value, 0o644), os.Chown(file, c.IDs.Base, c.IDs.Base)); err != nil {
		return err
	}
	clone, err := mount.CloneOne(file)
	if err != nil {
		return err
	}
	defer clone.Close()
	return mount.InNamespaces([]string{l.Path("ns/mnt")}, func() error { return mount.AttachTo(clone, target) })
}

func (c *Container) createNestedStorage() error {
	for _, bind := range c.nestedBinds() {
		if tree.Within(bind.Host, c.Dir()) {
			if err := os.MkdirAll(bind.Host, 0o711); err != nil {
				return err
			}
		}
	}
	return nil
}
