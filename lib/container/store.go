// Package container creates, starts, stops and removes containers.
package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"sdme/lib/config"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/container/internal/units"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// ErrNotFound is wrapped by the error for a name that no container has.
var ErrNotFound = errors.New("no container")

// Store manages the containers of one data directory.
type Store struct {
	Config *config.Config
	Host   *host.Host
	Notes  datadir.Notes

	files layer.Files
	owner *owner
}

// Container is a handle for one container, with its settings as they were when it was looked up. It
// never refers to a later container of the same name.
type Container struct {
	spec.Spec
	// Unreadable says why the state file could not be read. If it is set, the Spec has only the name.
	Unreadable error

	store *Store
	file  state.File
	// dirID identifies the container when its machine ID cannot be read.
	dirID tree.ID
	// snapshot names the snapshot that this handle reads, instead of the container's present files.
	snapshot string
}

// Data is the data directory that the containers are in.
func (s *Store) Data() datadir.Dir { return datadir.Dir(s.Config.Datadir) }

func (s *Store) locks() lock.Dir { return lock.In(s.Config.Datadir) }

// Dir is the directory that holds the container's layers.
func (c *Container) Dir() string { return c.store.Data().Path("containers", c.Name) }

// Unit is the container's service on the host.
func (c *Container) Unit() string { return nspawn.Unit(c.Name) }

func (c *Container) statePath() string { return c.store.Data().Path("state", c.Name) }

// Names lists the containers in order.
func (s *Store) Names() ([]string, error) {
	return s.Data().Containers()
}

// List returns every container, damaged ones too.
func (s *Store) List() ([]*Container, error) {
	names, err := s.Names()
	var list []*Container
	for _, name := range names {
		if c := s.load(name); c.Unreadable == nil || s.Data().HasContainer(name) {
			list = append(list, c)
		}
	}
	return list, err
}

// removed reports whether the container has ceased to exist since it was read, even if another has its name now.
func (c *Container) removed() bool {
	now, err := c.store.Get(c.Name)
	return errors.Is(err, ErrNotFound) || err == nil && !c.is(now)
}

// is reports whether two handles with the same name are for the same container.
func (c *Container) is(other *Container) bool {
	if c.MachineID != "" && other.MachineID != "" {
		return c.MachineID == other.MachineID
	}
	return c.dirID == other.dirID
}

// CheckCurrent fails with ErrNotFound if the container has been removed since it was looked up,
// even if another one has its name now.
func (c *Container) CheckCurrent() error {
	if c.removed() {
		return c.errRemoved()
	}
	return nil
}

func (c *Container) errRemoved() error {
	if c.store.Data().HasContainer(c.Name) {
		return fault.Errorf("%w is the %q that this command began with: that was removed, and a new one has its name",
			ErrNotFound, c.Name).
			Hint("run the command again if you mean the new one")
	}
	return fmt.Errorf("%w is named %q any more", ErrNotFound, c.Name)
}

// Get returns the container with exactly this name.
func (s *Store) Get(exact string) (*Container, error) {
	if err := name.Check("container", exact); err != nil {
		return nil, err
	}
	if s.Data().HasContainer(exact) {
		return s.load(exact), nil
	}
	names, _ := s.Names() // they are only needed for a suggestion
	err := fault.Errorf("%w is named %q", ErrNotFound, exact).Hint("list them with: sdme ps")
	if near := text.Nearest(exact, names); near != "" {
		err = err.Hint("did you mean %s?", near)
	}
	return nil, err
}

// Find returns the container with this name, or the only one whose name starts with it.
func (s *Store) Find(prefix string) (*Container, error) {
	if prefix == "" || name.Check("container", prefix) == nil && s.Data().HasContainer(prefix) {
		return s.Get(prefix)
	}
	names, err := s.Names()
	if err != nil {
		return nil, err
	}
	switch names = slices.DeleteFunc(names, func(n string) bool { return !strings.HasPrefix(n, prefix) }); len(names) {
	case 0:
		return s.Get(prefix)
	case 1:
		return s.load(names[0]), nil
	}
	return nil, fault.Errorf("%q is the start of %s", prefix, text.And(names)).Hint("type more of the name")
}

func (s *Store) load(name string) *Container {
	return s.loadFrom(name, s.Data().State(name), s.Data().Container(name))
}

func (s *Store) loadFrom(name, statePath, dir string) *Container {
	c := &Container{store: s, Spec: spec.Spec{Name: name}, dirID: tree.Identify(dir)}
	var stored spec.Spec
	c.file, c.Unreadable = state.Read(statePath, stored.Fields()...)
	switch {
	case c.Unreadable != nil:
	case stored.Name != name: // an emptied file must not pass for a clone of the host with no options
		c.Unreadable = fmt.Errorf("%s lacks the line NAME=%s", statePath, name)
	case stored.Userns && stored.IDs.Count == 0:
		c.Unreadable = fmt.Errorf("%s has USERNS but no USERNS_RANGE", statePath)
	default:
		if err := stored.Normalize(); err != nil {
			c.Unreadable = fmt.Errorf("%s: %s", statePath, err.Error())
		} else {
			c.Spec = stored
		}
	}
	return c
}

// Lock keeps other commands from removing the container or, if it is exclusive, from using it at all.
// It then reads the state again, which may have changed before the lock was taken.
func (c *Container) Lock(ctx context.Context, mode lock.Mode) (*lock.Lock, error) {
	held, err := c.store.locks().Take(ctx, datadir.LockContainer, c.Name, mode)
	if err != nil {
		return nil, err
	}
	now, err := c.store.Get(c.Name)
	if err == nil && !c.is(now) {
		err = c.errRemoved()
	}
	if err != nil {
		held.Release()
		return nil, err
	}
	now.snapshot = c.snapshot
	*c = *now
	return held, nil
}

// Update changes the Spec, and stores it along with the units that follow from it.
func (c *Container) Update(ctx context.Context, change func(*spec.Spec)) error {
	editing, err := c.store.locks().Wait(ctx, datadir.LockEdit, c.Name, lock.Exclusive)
	if err != nil {
		return err
	}
	defer editing.Release()
	held, err := c.Lock(ctx, lock.Shared)
	if err != nil {
		return err
	}
	defer held.Release()
	if c.Unreadable != nil {
		return c.Damage()
	}
	change(&c.Spec)
	if err := c.Normalize(); err != nil {
		return err
	}
	if err := c.file.Write(c.statePath(), c.Fields()...); err != nil {
		return err
	}
	return c.installUnits()
}

// Prepare creates a directory of the data directory. Only root may enter it, because the trees in it
// can hold any setuid program.
func (s *Store) Prepare(folder string) error {
	if err := os.MkdirAll(s.Data().Path(folder), 0o700); err != nil {
		return fault.Errorf("cannot use the data directory: %w", err).
			Hint("choose another: sdme config set datadir PATH")
	}
	if s.Config.AutoGC {
		if _, err := txn.Sweep(s.Data().Path(folder)); err != nil {
			s.Notes.Warnf("cannot clear what an interrupted command left: %v", err)
		}
	}
	return nil
}

// VolumesDir is the directory with a container's volumes, or with a claim's data. It is kept when the
// container or claim is removed.
func (s *Store) VolumesDir(name string) string { return s.Data().Path("volumes", name) }

func (c *Container) units() units.Installer {
	return units.Installer{Spec: &c.Spec, Config: c.store.Config, Host: c.store.Host, Notes: c.store.Notes}
}

func (c *Container) installUnits() error {
	return c.units().Install(c.AllBinds(), len(c.overlays().ImageFiles()) > 0)
}
