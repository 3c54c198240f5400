package rootfs

import (
	"context"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/lock"
	"sdme/lib/tree"
	"sdme/lib/usage"
)

// This file is the only one in the package that imports container, which the released type of
// Store's field requires.

// Deprecated: Use Catalog, whose methods have the same names unless they say otherwise.
type Store struct{ Containers *container.Store }

func (s Store) catalog() Catalog { return NewCatalog(s.Containers) }

func (s Store) Path(name string) string              { return s.catalog().Path(name) }
func (s Store) Exists(fs string) bool                { return s.catalog().Exists(fs) }
func (s Store) Names() ([]string, error)             { return s.catalog().Names() }
func (s Store) Meta(name string) (Meta, error)       { return s.catalog().Meta(name) }
func (s Store) App(fs string) (*app.Imported, error) { return s.catalog().App(fs) }
func (s Store) Open(fs string) (*tree.Root, error)   { return s.catalog().Open(fs) }

func (s Store) Lock(ctx context.Context, fs string, mode lock.Mode) (*lock.Lock, error) {
	return s.catalog().Lock(ctx, fs, mode)
}

func (s Store) LockBase(ctx context.Context, fs string) (*lock.Lock, error) {
	return s.catalog().LockBase(ctx, fs)
}

func (s Store) Begin(ctx context.Context, fs, work string, replace bool) (*Draft, error) {
	return s.catalog().Begin(ctx, fs, work, replace)
}

func (s Store) Revise(ctx context.Context, fs, work string) (*Draft, error) {
	return s.catalog().Revise(ctx, fs, work)
}

func (s Store) CheckUnmounted(ctx context.Context, fs string) error {
	return s.catalog().CheckUnmounted(ctx, fs)
}

// Deprecated: Use Catalog.RemoveExact.
func (s Store) Remove(ctx context.Context, name string) error {
	return s.catalog().RemoveExact(ctx, s.catalog().Handle(name))
}

// Deprecated: Use the function Squash.
func (s Store) Squash(ctx context.Context, dir, file string, level int) error {
	return Squash(ctx, s.Containers.Notes, dir, file, level)
}

// Deprecated: Use Catalog.Usage.
func (s Store) Apps(base string) []string { return s.usersOf(base).Names(usage.App) }

// Deprecated: Use Catalog.Usage.
func (s Store) States(fs string) []string { return s.usersOf(fs).Names(usage.VM) }

func (s Store) usersOf(fs string) usage.Users {
	index, _ := s.catalog().Usage()
	return index.Of(usage.Rootfs, fs)
}

// Deprecated: Use Catalog.Usage.
func (s Store) Users() (map[string][]string, error) {
	containers, err := s.Containers.List()
	users := map[string][]string{}
	for _, c := range containers {
		for _, fs := range c.RootFilesystems() {
			users[fs] = append(users[fs], c.Name)
		}
	}
	return users, err
}
