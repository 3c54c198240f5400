package container

import (
	"context"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/container/internal/seed"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/spec"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// renamedState is the new state file, inside the container's directory, while a rename is in progress.
const renamedState = "state.renamed"

// Rename gives a stopped container another name, along with its volumes, units and snapshots.
func (c *Container) Rename(ctx context.Context, newName string) error {
	var held lock.Set
	defer held.Release()
	if err := held.Add(c.Lock(ctx, lock.Exclusive)); err != nil {
		return err
	}
	if err := c.CheckMountable(); err != nil {
		return err
	}
	if err := held.Add(c.store.lockFreeName(ctx, newName)); err != nil {
		return err
	}
	if status, err := c.Status(ctx); err != nil {
		return err
	} else if status.Up() {
		return fault.Errorf("%q is running", c.Name).Hint("stop it first: sdme stop %s", c.Name)
	}
	data, renamed := c.store.Data(), *c
	renamed.Name, renamed.Binds = newName, slices.Clone(c.Binds)
	for i, bind := range c.Binds {
		if c.isOwnVolume(bind) {
			renamed.Binds[i].Host = data.Volumes(newName) + strings.TrimPrefix(bind.Host, data.Volumes(c.Name))
		}
	}
	job := pending{RenameTo: newName, Volumes: slices.ContainsFunc(c.Binds, c.isOwnVolume)}
	if err := c.checkRename(job); err != nil {
		return err
	}
	if err := renamed.erase(); err != nil { // what a killed command left under the new name
		return err
	}
	if err := c.file.Write(filepath.Join(c.Dir(), renamedState), renamed.Fields()...); err != nil {
		return err
	}
	if err := c.store.markPending(c.Name, job); err != nil {
		return err
	}
	if err := c.store.finishRename(c.Name, job); err != nil {
		return err
	}
	if len(renamed.Schedule) > 0 {
		if err := renamed.StartTimer(ctx); err != nil {
			return err
		}
	}
	if bus, err := c.store.Host.Bus(ctx); err == nil {
		_ = bus.Forget(ctx, c.Unit()) // at worst a dead unit is listed until the next reload
	}
	return nil
}

func (c *Container) checkRename(job pending) error {
	data := c.store.Data()
	for _, n := range []string{c.Name, job.RenameTo} {
		if datadir.Exists(data.Replaced(n)) {
			return fault.Errorf("an older version of %q is still set aside", n).Hint("see why: sdme fs gc")
		}
	}
	if !job.Volumes {
		return nil
	}
	if datadir.Exists(data.Volumes(job.RenameTo)) {
		return fault.Errorf("%s holds the volumes of an earlier container", data.Volumes(job.RenameTo)).
			Hint("choose another name, or remove them: sdme prune --volumes")
	}
	others, err := c.store.List()
	for _, other := range others {
		if other.Name != c.Name && slices.ContainsFunc(other.Binds, c.isOwnVolume) {
			return fault.Errorf("%q binds a volume of %q, which would move", other.Name, c.Name).
				Hint("remove %s first", other.Name)
		}
	}
	return err
}

// finishRename does the steps of a rename that are left. It can be repeated after a kill at any point.
func (s *Store) finishRename(oldName string, job pending) error {
	data, old := s.Data(), &Container{store: s, Spec: spec.Spec{Name: oldName}}
	if datadir.Exists(filepath.Join(old.Dir(), renamedState)) {
		if err := old.units().Remove(); err != nil {
			return err
		}
		if job.Volumes && datadir.Exists(data.Volumes(oldName)) {
			if err := txn.Move(data.Volumes(oldName), data.Volumes(job.RenameTo)); err != nil {
				return err
			}
		}
		if err := txn.Move(old.Dir(), data.Container(job.RenameTo)); err != nil {
			return err
		}
	}
	if newState := filepath.Join(data.Container(job.RenameTo), renamedState); datadir.Exists(newState) {
		if err := tree.RemoveAll(old.statePath()); err != nil {
			return err
		}
		if err := txn.Move(newState, data.State(job.RenameTo)); err != nil {
			return err
		}
	}
	if c, err := s.Get(job.RenameTo); err == nil && c.Unreadable == nil {
		if err := c.takeOverName(oldName); err != nil {
			return err
		}
	}
	return s.clearPending(oldName)
}

// takeOverName puts the container's name where its layers have the old one, and installs its units.
func (c *Container) takeOverName(oldName string) error {
	before := c.Spec
	before.Name = oldName
	copies := [][]layer.Layer{c.Layers(), c.Seed()}
	for _, snapshot := range c.Snapshots() {
		copies = append(copies, c.overlays().In(snapshot.Dir))
	}
	for _, layers := range copies {
		if err := seed.ChangeIdentity(layers, &before, &c.Spec); err != nil {
			return err
		}
	}
	return c.installUnits()
}
