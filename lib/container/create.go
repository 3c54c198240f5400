package container

import (
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Prepare makes a folder of the data directory, which only root may enter: the
// trees in it hold setuid programs that their makers chose.
func (s *Store) Prepare(folder string) error {
	if err := os.MkdirAll(s.path(folder), 0o700); err != nil {
		return fault.Errorf("cannot use the data directory: %w", err).Hint("choose another: sdme config set datadir PATH")
	}
	if s.Config.AutoGC {
		if _, err := txn.Sweep(s.path(folder)); err != nil {
			s.Notes.Warnf("cannot clear what an interrupted command left: %v", err)
		}
	}
	return nil
}

// Create makes a container, with a name of its own choice if the Spec has none.
func (s *Store) Create(ctx context.Context, spec Spec) (*Container, error) {
	if err := spec.Validate(); err != nil {
		return nil, fault.Usagef("%w", err)
	}
	if err := spec.checkDHCP(); err != nil {
		return nil, err
	}
	if err := s.checkHost(); err != nil {
		return nil, err
	}
	c := &Container{Spec: spec, store: s, file: state.File{}}
	if err := c.checkBinds(); err != nil {
		return nil, err
	}
	for _, fs := range c.RootFilesystems() {
		base, err := s.locks().Take(ctx, "fs", fs, lock.Shared)
		if err != nil {
			return nil, err
		}
		defer base.Release()
		_, unmountable := s.Tree(fs)
		if err := s.CheckRootfs(fs); err != nil {
			return nil, err
		}
		if unmountable != nil {
			return nil, unmountable
		}
	}
	_, missing := helpers(c.Workload)
	if err := c.checkImported(); err != nil {
		return nil, err
	}
	if missing != nil {
		return nil, missing
	}
	for _, pod := range c.pods() {
		inPod, err := s.Pods().Lock(ctx, pod, lock.Shared)
		if err != nil {
			return nil, err
		}
		defer inPod.Release()
	}
	if old, err := s.Get(c.Name); err == nil && old.IsAbandoned() {
		// Its cleanup unit is about to free the name.
		if err := s.CleanUpAfter(ctx, old.Owner); err != nil {
			return nil, err
		}
	}
	if c.Ephemeral {
		if err := s.becomeOwner(ctx); err != nil {
			return nil, err
		}
		c.Owner, s.owner.containers = s.owner.id, append(s.owner.containers, c)
	}
	held, err := c.claimName(ctx)
	if err != nil {
		return nil, err
	}
	defer held.Release()
	if err := c.bindVolumes(ctx); err != nil {
		return nil, err
	}
	ids, err := c.claimIDs(ctx)
	if err != nil {
		return nil, err
	}
	defer ids.Release()
	c.Created, c.MachineID = time.Now().Unix(), host.NewMachineID()
	if err := c.build(ctx); err != nil {
		return nil, errors.Join(err, c.erase())
	}
	return c, nil
}

func (s *Store) checkHost() error {
	if _, _, err := findPrograms(); err != nil {
		return err
	}
	if err := errors.Join(s.Prepare("containers"), s.Prepare("state")); err != nil {
		return err
	}
	unfit, err := mount.UnfitForUpper(s.path("containers"))
	if unfit != "" {
		return fault.Errorf("the data directory %s is on %s, which cannot hold a container's writable layer", s.Config.Datadir, unfit).
			Hint("mount ext4, XFS or Btrfs there (inside Docker or an sdme container: a volume or bind), or run: sdme config set datadir PATH")
	}
	return err
}

func (c *Container) checkBinds() error {
	for _, bind := range c.Binds {
		if _, err := os.Stat(bind.Host); err != nil {
			return fault.Errorf("cannot bind %s: %w", text.Printable(bind.Host), errors.Unwrap(err)).Hint("the host's path must exist; create it first")
		}
	}
	return nil
}

// CheckRootfs fails unless there is a root filesystem of this name.
func (s *Store) CheckRootfs(fs string) error {
	if info, err := os.Stat(s.path("fs", fs)); err == nil && (info.IsDir() || info.Mode().IsRegular()) {
		return nil
	}
	names, _ := name.InFolder(s.path("fs")) // only for a suggestion
	err := fault.Errorf("no root filesystem is named %q", fs).Hint("import one: sdme fs import %s SOURCE", fs)
	if near := text.Nearest(fs, names); near != "" {
		err = err.Hint("did you mean %s?", near)
	}
	return err
}

// claimName locks the container's name, and first picks one if need be.
func (c *Container) claimName(ctx context.Context) (*lock.Lock, error) {
	if c.Name != "" {
		if err := name.Check("container", c.Name); err != nil {
			return nil, err
		}
		held, err := c.store.locks().Take(ctx, "containers", c.Name, lock.Exclusive)
		if err == nil {
			if err = c.conflict(ctx); err != nil {
				held.Release()
			}
		}
		return held, err
	}
	for c.Name = range name.Candidates(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))) {
		held, err := c.store.locks().Try("containers", c.Name, lock.Exclusive)
		if err == nil && c.conflict(ctx) == nil && !exists(c.store.VolumesDir(c.Name)) && !exists(c.store.Data().Replaced(c.Name)) { // or it would get another's data
			return held, nil
		} else if err != nil && !errors.Is(err, lock.ErrBusy) {
			return nil, err
		}
		held.Release()
	}
	return nil, fault.Errorf("found no free name").Hint("give one with --name")
}

func (c *Container) conflict(ctx context.Context) error {
	image := filepath.Join("/var/lib/machines", c.Name)
	_, registered := c.store.Host.Machine(ctx, c.Name)
	switch {
	case c.store.exists(c.Name):
		return fault.Errorf("container %q already exists", c.Name).Hint("choose another name, or remove it: sdme rm %s", c.Name)
	case exists(image) || exists(image+".raw"):
		return fault.Errorf("%q is the name of an image in /var/lib/machines", c.Name).Hint("choose another name")
	case registered:
		return fault.Errorf("%q is the name of a running machine", c.Name).Hint("choose another name; see: machinectl list")
	case c.unitsAreForeign():
		return fault.Errorf("%q is the name of a container in another data directory", c.Name).Hint("choose another name")
	}
	return nil
}

// build writes the container to disk. Moving its state file into place, last of
// all, is what makes it exist.
func (c *Container) build(ctx context.Context) error {
	if err := c.erase(); err != nil { // what a killed command left under this name
		return err
	}
	staged, err := txn.Begin(c.Dir(), "create")
	if err != nil {
		return err
	}
	defer staged.Abort()
	var private []string
	if c.IsClone() {
		if private, err = c.planClone(); err != nil {
			return err
		}
	}
	seed := c.seed
	if c.Disk != 0 {
		seed = func(dir string, private []string) ([]string, error) { return c.seedDisk(ctx, dir, private) }
	}
	written, err := seed(staged.Path, private)
	if err == nil {
		_, err = c.seed(filepath.Join(staged.Path, seedDir), private)
	}
	if err != nil {
		return err
	}
	if len(c.Workload.Apps) > 0 {
		written = append(written, filepath.Join(staged.Path, workloadFile))
		data, err := json.Marshal(c.Workload)
		if err != nil {
			return err
		}
		if err := os.WriteFile(written[len(written)-1], data, 0o600); err != nil {
			return err
		}
	}
	c.file.Store(c.fields()...)
	pending := filepath.Join(staged.Path, pendingState)
	if err := os.WriteFile(pending, c.file.Bytes(), 0o600); err != nil {
		return err
	}
	if c.Ephemeral {
		written = nil // but its state file is synced, because that says it is to be removed after a power cut
	}
	for _, path := range append(written, pending, staged.Path) {
		if err := txn.SyncPath(path); err != nil {
			return err
		}
	}
	c.dirID = tree.Identify(staged.Path)
	if err := staged.Rename(); err != nil {
		return err
	}
	for _, bind := range c.nestedBinds() {
		if tree.Within(bind.Host, c.Dir()) {
			if err := os.MkdirAll(bind.Host, 0o711); err != nil {
				return err
			}
		}
	}
	if err := c.installUnits(); err != nil {
		return err
	}
	return txn.Move(filepath.Join(c.Dir(), pendingState), c.statePath())
}
