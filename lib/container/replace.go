package container

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// wasRunningFile marks a container that was running when it was set aside.
const wasRunningFile = "was-running"

// Replaced is a container that is set aside while a new version is tried under its name. It is
// kept until Discard is called. If the process ends before that, RestoreInterrupted puts it back.
type Replaced struct {
	// MachineID identifies the container. Its successor has this in Spec.Replaces.
	MachineID string
	// WasRunning says that the container was running when it was set aside.
	WasRunning bool

	store *Store
	name  string
	held  *lock.Lock
}

func (r *Replaced) path(file string) string {
	return filepath.Join(r.store.Data().Replaced(r.name), file)
}

// SetAside stops the container cleanly and frees its name.
func (c *Container) SetAside(ctx context.Context) (*Replaced, error) {
	held, err := c.store.locks().Take(ctx, datadir.LockReplaced, c.Name, lock.Exclusive)
	if err != nil {
		return nil, err
	}
	r := &Replaced{MachineID: c.MachineID, store: c.store, name: c.Name, held: held}
	if err := r.moveAside(ctx, c); err != nil {
		held.Release()
		return nil, err
	}
	return r, nil
}

func (r *Replaced) moveAside(ctx context.Context, c *Container) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	if datadir.Exists(r.path(datadir.ReplacedState)) {
		return fault.Errorf("an older version of %q is still set aside", c.Name).Hint("see why: sdme fs gc")
	}
	if err := r.store.Prepare("replaced"); err != nil {
		return err
	}
	if err := txn.Discard(r.path("")); err != nil { // what an interrupted Discard left
		return err
	}
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	// All that needs free space is done before the container is stopped.
	marker := filepath.Join(c.Dir(), wasRunningFile)
	if r.WasRunning = status.Up(); r.WasRunning {
		err = os.WriteFile(marker, nil, 0o600)
	} else {
		err = tree.RemoveAll(marker)
	}
	if err != nil {
		return err
	}
	if err := c.file.Write(filepath.Join(c.Dir(), datadir.ReplacedState)); err != nil {
		return err
	}
	if err := c.Stop(ctx, Terminate); err != nil {
		return err
	}
	if err := txn.Move(c.Dir(), r.path("")); err != nil {
		return err
	}
	if err := c.units().Remove(); err != nil {
		return err
	}
	return os.Remove(c.statePath())
}

// Discard permanently deletes the container that was set aside. It does nothing if r is nil.
func (r *Replaced) Discard() error {
	if r == nil {
		return nil
	}
	defer r.held.Release()
	// Once the state file is gone, a half-deleted directory is never taken for a container.
	if err := os.Remove(r.path(datadir.ReplacedState)); err != nil {
		return err
	}
	if err := txn.SyncPath(r.path("")); err != nil {
		return err
	}
	return txn.Discard(r.path(""))
}

// Restore removes the successor, if there is one, and gives the container its name back. It is
// then stopped. If Restore fails, the container stays set aside.
func (r *Replaced) Restore(ctx context.Context) (*Container, error) {
	defer r.held.Release()
	c, err := r.moveBack(ctx)
	if err != nil && datadir.Exists(r.path("")) {
		hint, _ := fault.Explain(err)
		if hint != "" {
			hint += "; "
		}
		return nil, fault.Errorf("the old version of %q is kept in %s, and cannot be put back yet: %w", r.name,
			r.path(""), err).
			Hint("%swhen that is fixed, run: sdme fs gc", hint)
	}
	return c, err
}

func (r *Replaced) moveBack(ctx context.Context) (*Container, error) {
	c := r.store.loadFrom(r.name, r.path(datadir.ReplacedState), r.path(""))
	if c.Unreadable != nil {
		return nil, c.Unreadable
	}
	if successor, err := r.store.Get(r.name); err == nil && successor.Replaces != "" &&
		successor.Replaces == c.MachineID {
		if err := successor.Remove(ctx); err != nil {
			return nil, err
		}
	}
	held, err := r.store.lockFreeName(ctx, r.name)
	if err != nil {
		return nil, err
	}
	defer held.Release()
	if err := c.erase(); err != nil { // what an interrupted create of the successor left
		return nil, err
	}
	if err := c.file.Write(c.statePath()); err != nil {
		return nil, err
	}
	if err := txn.Move(r.path(""), c.Dir()); err != nil {
		return nil, err
	}
	return c, errors.Join(c.installUnits(), tree.RemoveAll(filepath.Join(c.Dir(), datadir.ReplacedState)))
}

// RestoreInterrupted puts back a container that a killed or failed command left set aside, and
// starts it if it was running. It does nothing if there is none, or if that command still runs.
func (s *Store) RestoreInterrupted(ctx context.Context, name string) error {
	r := &Replaced{store: s, name: name}
	if !datadir.Exists(r.path("")) {
		return nil
	}
	var err error
	if r.held, err = s.locks().Try(datadir.LockReplaced, name, lock.Exclusive); errors.Is(err, lock.ErrBusy) {
		return nil
	} else if err != nil {
		return err
	}
	defer r.held.Release()
	if !datadir.Exists(r.path(datadir.ReplacedState)) {
		return txn.Discard(r.path(""))
	}
	wasRunning := datadir.Exists(r.path(wasRunningFile))
	c, err := r.Restore(ctx)
	if err != nil {
		return err
	}
	s.Notes.Warnf("a kube apply of %q did not finish, so its old version has been put back", name)
	if wasRunning {
		if err := c.Boot(ctx, Boot{}); err != nil {
			s.Notes.Warnf("%v", err)
		}
	}
	return nil
}
