package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sdme/lib/idmap"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

func (c *Container) merged() string { return filepath.Join(c.Dir(), "merged") }

// warningsFile is how sdme-mount, which systemd runs, reaches the user of start.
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
	// An upper layer bears one mount at a time, and a verb may be reading this one.
	held, err := c.store.locks().Wait(ctx, "layers", c.Name, lock.Exclusive)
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
	if err := c.writeRuntime(); err != nil {
		return err
	}
	root, warnings, err := c.assemble(false)
	if err != nil {
		return err
	}
	defer root.Close()
	c.makeMountPoints(root)
	if err := c.exposeWritable(root); err != nil {
		return err
	}
	// A container whose disk is full, or whose /etc is a mess, must still boot to be mended.
	if err := c.setUpDNS(root, resolvConf); err != nil {
		warnings = append(warnings, fmt.Sprintf("DNS may not work: %v", err))
	}
	_ = os.Remove(c.warningsFile()) // those of a start that no verb waited for
	c.warnStarter(warnings...)
	return c.connect(ctx)
}

func (c *Container) warnStarter(warnings ...string) {
	for _, warning := range warnings {
		c.store.Notes.Warnf("%s", warning)
		if f, err := os.OpenFile(c.warningsFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
			fmt.Fprintln(f, warning) // if this fails, the journal has it
			f.Close()
		}
	}
}

// UnmountRoot takes the container's root down. It also clears what an nspawn
// that was killed leaves, and that would make the next one refuse to start.
func (c *Container) UnmountRoot(ctx context.Context) error {
	err := mount.DetachBelow(c.Dir())
	if err == nil {
		err = tree.RemoveAll(c.runtimeDir())
	}
	machine, registered := c.store.Host.Machine(ctx, c.Name)
	if registered && machine.Unit != c.Unit() {
		return err
	}
	for _, dir := range []string{"unix-export/" + c.Name, "propagate/" + c.Name, c.Name} {
		if dir := "/run/systemd/nspawn/" + dir; exists(dir) && c.Name != "locks" && c.Name != "propagate" && c.Name != "unix-export" {
			err = errors.Join(err, txn.Discard(dir))
		}
	}
	if registered {
		// At the host's shutdown there may be no bus, and then no need.
		if bus, failed := c.store.Host.Bus(ctx); failed == nil {
			err = errors.Join(err, bus.ForgetMachine(ctx, c.Name))
		}
	}
	return err
}

// assemble mounts every layer on the merged folder. A submount that cannot be
// mounted gives a warning.
func (c *Container) assemble(readOnly bool) (root *tree.Root, warnings []string, err error) {
	err = c.withImages(func() (err error) {
		root, warnings, err = c.mountLayers(readOnly)
		return err
	})
	return root, warnings, err
}

func (c *Container) mountLayers(readOnly bool) (root *tree.Root, warnings []string, err error) {
	if err := c.checkImported(); err != nil {
		return nil, nil, err
	}
	layers := c.Layers()
	var shift *os.File
	if c.Userns && !c.Chown {
		if shift, err = c.IDs.Namespace(); err != nil {
			return nil, nil, err
		}
		defer shift.Close()
	}
	if err := os.MkdirAll(c.merged(), 0o755); err != nil {
		return nil, nil, err
	}
	target, err := os.Open(c.merged())
	if err != nil {
		return nil, nil, err
	}
	defer target.Close()
	if err := c.mountLayer(layers[0], target, shift, readOnly); err != nil {
		return nil, nil, fmt.Errorf("cannot mount the root of %q: %w", c.Name, err)
	}
	if root, err = tree.OpenRoot(c.merged()); err != nil {
		return nil, nil, err
	}
	for _, layer := range layers[1:] {
		err := c.IDs.AsRoot(func() error { return root.MkdirAll(layer.Point) })
		if err == nil {
			if target, err = root.Open(layer.Point, unix.O_PATH|unix.O_DIRECTORY); err == nil {
				err = c.mountLayer(layer, target, shift, readOnly)
				target.Close()
			}
		}
		if err != nil && layer.App != "" {
			root.Close()
			return nil, nil, fmt.Errorf("cannot mount the app %s: %w", layer.App, err)
		} else if err != nil {
			warnings = append(warnings, fmt.Sprintf("%s is left out of the clone: %v", text.Printable(layer.Point), err))
		}
	}
	return root, warnings, nil
}

func (c *Container) mountLayer(layer Layer, target, shift *os.File, readOnly bool) error {
	// A volatile mount leaves a mark there that would bar the next one.
	if err := errors.Join(tree.RemoveAll(filepath.Join(layer.work(), "work", "incompat")), os.MkdirAll(layer.work(), 0o700)); err != nil {
		return err
	}
	// nspawn cannot idmap an overlay, but an overlay can lie on idmapped layers.
	// So nothing is copied, and on disk all owners stay as they are.
	for i, path := range []*string{&layer.Lower, &layer.Dir} {
		if shift == nil {
			break
		}
		shifted, err := idmap.Shifted(*path, shift)
		if err != nil {
			return err
		}
		defer shifted.Close()
		// Before Linux 6.15, a layer has to be attached while the overlay is mounted on it.
		*path = filepath.Join(c.Dir(), fmt.Sprint("shifted-", i))
		if err := os.MkdirAll(*path, 0o700); err != nil {
			return err
		}
		if err := mount.Attach(shifted, *path); err != nil {
			return err
		}
		defer unix.Unmount(*path, unix.MNT_DETACH) //nolint:errcheck // UnmountRoot takes what stays
	}
	var dirs [3]*os.File
	for i, path := range []string{layer.Lower, layer.Upper(), layer.work()} {
		dir, err := os.OpenFile(path, unix.O_PATH|unix.O_DIRECTORY, 0)
		if err != nil {
			return err
		}
		defer dir.Close()
		dirs[i] = dir
	}
	return mount.Overlay{Lower: dirs[0], Upper: dirs[1], Work: dirs[2], Volatile: c.Ephemeral, ReadOnly: readOnly}.Mount(target)
}

// makeMountPoints does for binds what nspawn cannot on a read-only root, and
// would do as the wrong owner in a user namespace.
func (c *Container) makeMountPoints(root *tree.Root) {
	for _, bind := range c.AllBinds() {
		if root.Exists(bind.Container) || !c.ReadOnly && !c.Userns || tree.Within(bind.Container, "/dev") {
			continue
		}
		_ = c.IDs.AsRoot(func() error { // if it is needed, nspawn says so
			if isDir(bind.Host) {
				return root.MkdirAll(bind.Container)
			}
			return root.WriteFile(bind.Container, nil, 0o644)
		})
	}
}
