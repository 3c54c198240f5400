package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sdme/lib/container/internal/devices"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/container/internal/runtimedir"
	"sdme/lib/datadir"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// warningsFile carries warnings from sdme-mount, which systemd runs, to the user who ran start.
func (c *Container) warningsFile() string { return filepath.Join(c.Dir(), "warnings") }

// MountRoot assembles the container's root for a boot. The host's name servers
// are in the file resolvConf.
func (c *Container) MountRoot(ctx context.Context, resolvConf string) error {
	if err := c.Damage(); err != nil {
		return err
	}
	if err := CheckProfile(c.AppArmorProfile); err != nil {
		return err
	}
	if c.HasGateway() {
		if err := c.configureGateway(ctx, false); err != nil {
			return err
		}
	}
	// An upper layer can be mounted only once at a time, and a verb may be reading this one.
	held, err := c.store.locks().Wait(ctx, datadir.LockLayers, c.Name, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	release, err := c.lockBases(ctx)
	if err != nil {
		return err
	}
	defer release()
	if err := c.UnmountRoot(ctx); err != nil {
		return err
	}
	connected := make(chan error, 1)
	go func() { connected <- c.startGateway(ctx, resolvConf) }()
	if err := errors.Join(c.assembleRoot(resolvConf), <-connected); err != nil {
		return err
	}
	return c.network().Connect(ctx)
}

func (c *Container) assembleRoot(resolvConf string) error {
	workload, err := c.LoadWorkload()
	if err != nil {
		return err
	}
	if err := devices.Mount(filepath.Join(c.Dir(), nspawn.DevicesDir), c.Devices, c.IDs); err != nil {
		return err
	}
	root, warnings, err := c.overlays().Mount(false)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := runtimedir.Write(c.runtimeDir(), &c.Spec, workload, root); err != nil {
		return err
	}
	if err := c.markAttached(); err != nil {
		return err
	}
	c.makeMountPoints(root)
	if err := c.exposeWritable(root); err != nil {
		return err
	}
	// A container whose disk is full, or whose /etc is damaged, must still boot so that it can be
	// repaired.
	if err := c.setUpDNS(root, resolvConf); err != nil {
		warnings = append(warnings, fmt.Sprintf("DNS may not work: %v", err))
	}
	if err := errors.Join(c.followHosts(root), c.followTimezone(root)); err != nil {
		warnings = append(warnings, fmt.Sprintf("the host's time zone or hosts file is not passed on: %v", err))
	}
	_ = os.Remove(c.warningsFile()) // these are from a start that no verb waited for
	c.warnStartingUser(warnings...)
	return nil
}

func (c *Container) warnStartingUser(warnings ...string) {
	for _, warning := range warnings {
		c.store.Notes.Warnf("%s", warning)
		if f, err := os.OpenFile(c.warningsFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
			fmt.Fprintln(f, warning) // if this fails, the warning is still in the journal
			f.Close()
		}
	}
}

// UnmountRoot unmounts the container's root. It also removes what a killed nspawn leaves behind, which
// would make the next one refuse to start.
func (c *Container) UnmountRoot(ctx context.Context) error {
	_ = unix.Unmount(c.namespaceFile(), unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) // most containers have none
	err := mount.DetachBelow(c.Dir())
	if err == nil {
		err = tree.RemoveAll(c.runtimeDir())
	}
	machine, registered := c.store.Host.Machine(ctx, c.Name)
	if registered && machine.Unit != c.Unit() {
		return err
	}
	for _, dir := range []string{"unix-export/" + c.Name, "propagate/" + c.Name, c.Name} {
		if dir := "/run/systemd/nspawn/" + dir; datadir.Exists(dir) && c.Name != "locks" && c.Name != "propagate" &&
			c.Name != "unix-export" {
			err = errors.Join(err, txn.Discard(dir))
		}
	}
	if registered {
		// While the host shuts down there may be no bus, and then this is not needed.
		if bus, failed := c.store.Host.Bus(ctx); failed == nil {
			err = errors.Join(err, bus.ForgetMachine(ctx, c.Name))
		}
	}
	return err
}

// makeMountPoints creates the mount points of binds where nspawn would not do it right. It cannot on a
// read-only root, and in a user namespace it gives them the wrong owner.
func (c *Container) makeMountPoints(root *tree.Root) {
	for _, bind := range c.AllBinds() {
		if root.Exists(bind.Container) || !c.ReadOnly && !c.Userns || tree.Within(bind.Container, "/dev") {
			continue
		}
		_ = c.IDs.AsRoot(func() error { // if this fails and matters, nspawn reports it
			if info, err := os.Stat(bind.Host); err == nil && info.IsDir() {
				return root.MkdirAll(bind.Container)
			}
			return root.WriteFile(bind.Container, nil, 0o644)
		})
	}
}

// exposeWritable mounts the sources of nspawn.WritableBinds. If nspawn were given the directories' own
// paths, it would follow the container's symlinks on the host.
func (c *Container) exposeWritable(root *tree.Root) error {
	for _, bind := range nspawn.WritableBinds(&c.Spec, c.Dir()) {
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
