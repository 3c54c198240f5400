package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"sdme/lib/container/internal/cleanup"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// A command that creates something temporary first becomes an owner. It takes a lock, and has
// systemd run a cleanup unit that waits for that lock. The kernel releases the lock however the
// command ends, and the unit then removes what the command left. The unit is enabled, so it also
// runs after a reboot.

// owner is this process in that role.
type owner struct {
	// id is the PID, a hyphen and a random part.
	id         string
	held       *lock.Lock
	containers []*Container
}

// TemporaryUnit returns a name for a unit on the host that is stopped when this process ends.
func (s *Store) TemporaryUnit(ctx context.Context) (string, error) {
	if err := s.becomeOwner(ctx); err != nil {
		return "", err
	}
	return temporaryUnit(s.owner.id, name.Random()), nil
}

func temporaryUnit(id, suffix string) string { return "sdme-task-" + id + "-" + suffix + ".service" }

// Close ends this process's role as an owner. If one of its ephemeral containers still exists,
// the cleanup unit stays, and removes it.
func (s *Store) Close() {
	if s.owner == nil {
		return
	}
	stillOurs := func(c *Container) bool {
		now, err := s.Get(c.Name)
		return err == nil && now.Owner == s.owner.id
	}
	if !slices.ContainsFunc(s.owner.containers, stillOurs) {
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		_ = s.cleanupUnits().Remove(ctx, s.owner.id) // if this fails, the unit removes itself
	}
	s.owner.held.Release()
	s.owner = nil
}

// CleanUpAfter waits for an owner to end, and then removes what it left. The cleanup unit runs it.
func (s *Store) CleanUpAfter(ctx context.Context, id string) error {
	if err := name.Check("owner", id); err != nil {
		return err
	}
	err := s.locks().AwaitRelease(ctx, datadir.LockOwner, id)
	if err == nil && !s.cleanupUnits().Installed(id) {
		return nil // it cleaned up after itself
	}
	// Another command may be reading the container, or may be cleaning up too.
	for ; err == nil; time.Sleep(100 * time.Millisecond) {
		for _, c := range s.stillWanted(ctx, id) {
			_ = c.AwaitStop(ctx) // without a bus, this loop polls
		}
		if _, err = s.removeOwned(ctx, id); !errors.Is(err, lock.ErrBusy) {
			break
		}
		err = context.Cause(ctx)
	}
	if ctx.Err() != nil {
		return nil // the host is shutting down, and the unit runs again at its next boot
	}
	return err
}

// awaitCleanups gives the cleanup after each owner that has ended some time to finish.
func (s *Store) awaitCleanups(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for _, id := range s.cleanupUnits().Owners() {
		// While its cleanup unit works, an owner's lock is held again. So only its PID shows that it has ended.
		pid, _, _ := strings.Cut(id, "-")
		held, err := s.locks().Try(datadir.LockOwner, id, lock.Shared)
		if held.Release(); (err == nil || !datadir.Exists("/proc/"+pid)) && len(s.stillWanted(ctx, id)) == 0 {
			_ = s.CleanUpAfter(ctx, id) // the caller finds out what is left
		}
	}
}

// stillWanted lists an owner's detached containers that have not stopped yet.
func (s *Store) stillWanted(ctx context.Context, id string) []*Container {
	containers, _ := s.List() // removeOwned reports a failure
	return slices.DeleteFunc(containers, func(c *Container) bool { return c.Owner != id || !c.runsDetached(ctx) })
}

func (c *Container) runsDetached(ctx context.Context) bool {
	if !c.Detached {
		return false
	}
	status, err := c.Status(ctx)
	return err != nil || status.Up()
}

// removeUnwanted is like Remove, but returns lock.ErrBusy for a detached container that runs. restart
// holds the container's lock from its stop to its start.
func (c *Container) removeUnwanted(ctx context.Context) error {
	held, err := c.Lock(ctx, lock.Exclusive)
	if errors.Is(err, lock.ErrNoRoom) {
		err = c.CheckCurrent()
	}
	if err != nil {
		return err
	}
	defer held.Release()
	if c.runsDetached(ctx) {
		return lock.ErrBusy
	}
	return c.removeLocked(ctx)
}

// removeOwned removes the containers, units and staged work of an owner, and lists the
// containers. It returns lock.ErrBusy if the owner is still running.
func (s *Store) removeOwned(ctx context.Context, id string) (removed []*Container, err error) {
	held, err := s.locks().Try(datadir.LockOwner, id, lock.Exclusive)
	if err != nil && !errors.Is(err, lock.ErrNoRoom) {
		return nil, err
	}
	defer held.Release()
	if err := s.Host.StopAll(ctx, temporaryUnit(id, "*")); err != nil && !errors.Is(err, host.ErrDown) {
		return nil, err
	}
	containers, err := s.List()
	if err != nil {
		return nil, err
	}
	for _, c := range containers {
		if c.Owner != id {
			continue
		}
		if err := c.removeUnwanted(ctx); err != nil && !errors.Is(err, ErrNotFound) {
			return removed, err
		}
		removed = append(removed, c)
	}
	_, err = s.Sweep(ctx)
	pid, _, _ := strings.Cut(id, "-")
	for _, dir := range s.Data().StagingDirs() {
		err = errors.Join(err, txn.SweepProcess(dir, pid))
	}
	if err != nil {
		return removed, err
	}
	return removed, s.cleanupUnits().Remove(ctx, id)
}

// IsAbandoned reports whether the container is ephemeral, and its owner has ended.
func (c *Container) IsAbandoned() bool {
	if !c.Ephemeral || name.Check("owner", c.Owner) != nil {
		return false
	}
	held, err := c.store.locks().Try(datadir.LockOwner, c.Owner, lock.Shared)
	held.Release()
	return err == nil && !c.runsDetached(context.Background())
}

// RemoveAbandoned does the work of cleanup units that could not run, and lists the containers
// that it removes.
func (s *Store) RemoveAbandoned(ctx context.Context) (removed []*Container, err error) {
	owners := s.cleanupUnits().Owners()
	containers, err := s.List()
	for _, c := range containers {
		if c.IsAbandoned() {
			owners = append(owners, c.Owner)
		}
	}
	slices.Sort(owners)
	for _, id := range slices.Compact(owners) {
		more, failed := s.removeOwned(ctx, id)
		if removed = append(removed, more...); !errors.Is(failed, lock.ErrBusy) {
			err = errors.Join(err, failed)
		}
	}
	return removed, err
}

// RemoveAbandonedOffline is RemoveAbandoned for when the embedded manager is down. Nothing runs
// that manager's cleanup units after a reboot, so every verb calls this first.
func (s *Store) RemoveAbandonedOffline(ctx context.Context) {
	if s.Host.Embedded && s.Host.PID() == 0 && len(s.cleanupUnits().Owners()) > 0 {
		if _, err := s.RemoveAbandoned(ctx); err != nil {
			s.Notes.Warnf("cannot remove a temporary container whose command has ended: %v", err)
		}
	}
}

func (s *Store) cleanupUnits() cleanup.Units { return cleanup.Units{Data: s.Data(), Host: s.Host} }

// becomeOwner returns once the cleanup unit of this process has been started.
func (s *Store) becomeOwner(ctx context.Context) error {
	if s.owner != nil {
		return nil
	}
	id := fmt.Sprintf("%d-%s", os.Getpid(), name.Random())
	held, err := s.locks().Wait(ctx, datadir.LockOwner, id, lock.Exclusive)
	if err != nil {
		return err
	}
	s.owner = &owner{id: id, held: held}
	if err = s.cleanupUnits().Start(ctx, id); err != nil {
		s.Close()
	}
	return err
}

// Keep turns an ephemeral container into an ordinary one. It stops the container, because nothing
// that is written through its present mount is ever synced.
func (c *Container) Keep(ctx context.Context) error {
	if !c.Ephemeral {
		return nil
	}
	takeDown := nspawn.LeavesTakeDown(&c.Spec)
	if err := c.Update(ctx, func(s *spec.Spec) { s.Ephemeral, s.Owner = false, "" }); err != nil {
		return err
	}
	if err := c.stop(ctx, Terminate, takeDown); err != nil {
		return err
	}
	dir, err := tree.OpenRoot(c.Dir())
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
