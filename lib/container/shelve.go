package container

import (
	"context"
	"os"
	"path/filepath"

	"sdme/lib/lock"
	"sdme/lib/txn"
)

// Shelved is a container that has given up its name to a successor, and may yet get it back.
// If its holder is killed, it is swept like any work in progress.
type Shelved struct {
	c      *Container
	staged *txn.Txn
	held   []*lock.Lock
}

// Shelve stops the container cleanly, and takes it out of sight.
func (c *Container) Shelve(ctx context.Context) (s *Shelved, err error) {
	held, err := c.Lock(ctx, lock.Exclusive)
	if err != nil {
		return nil, err
	}
	defer held.Release()
	shelf := &Shelved{c: c}
	defer func() {
		if err != nil {
			shelf.Drop()
		}
	}()
	// Nothing else says now that these are in use.
	for kind, names := range map[string][]string{"fs": c.RootFilesystems(), "images": c.Images()} {
		for _, n := range names {
			needed, err := c.store.locks().Wait(ctx, kind, n, lock.Shared)
			if err != nil {
				return nil, err
			}
			shelf.held = append(shelf.held, needed)
		}
	}
	if shelf.staged, err = txn.Begin(c.Dir(), "shelve"); err != nil {
		return nil, err
	}
	if err := c.Stop(ctx, Terminate); err != nil {
		return nil, err
	}
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	if err := c.removeUnits(); err != nil {
		return nil, err
	}
	if err := os.Rename(c.statePath(), filepath.Join(c.Dir(), pendingState)); err != nil {
		return nil, err
	}
	return shelf, os.Rename(c.Dir(), shelf.dir())
}

func (s *Shelved) dir() string { return filepath.Join(s.staged.Path, "container") }

// Drop removes it for good. Nil is none.
func (s *Shelved) Drop() {
	if s == nil {
		return
	} else if s.staged != nil {
		s.staged.Abort()
	}
	for _, held := range s.held {
		held.Release()
	}
}

// Restore makes it a stopped container again.
func (s *Shelved) Restore(ctx context.Context) (*Container, error) {
	defer s.Drop()
	c := s.c
	held, err := c.claimName(ctx)
	if err != nil {
		return nil, err
	}
	defer held.Release()
	// Its range may be another's by now. Owners on disk do not depend on it, unless they were changed for it.
	if !c.Chown {
		ids, err := c.claimIDs(ctx)
		if err != nil {
			return nil, err
		}
		defer ids.Release()
	}
	if err := os.Rename(s.dir(), c.Dir()); err != nil {
		return nil, err
	}
	if err := c.file.Write(c.statePath(), c.fields()...); err != nil {
		return c, err
	}
	if err := os.Remove(filepath.Join(c.Dir(), pendingState)); err != nil {
		return c, err
	}
	return c, c.installUnits()
}
