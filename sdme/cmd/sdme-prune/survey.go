package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/lock"
	"sdme/lib/rootfs"
	"sdme/lib/size"
	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

var kinds = []string{"fs", "container", "pod", "image", "packed", "build", "staging", "volume", "secret", "configmap"}

// item is something that nothing uses.
type item struct {
	kind, name, path string
	size             size.Bytes
	// flag is what it takes to remove it, if it holds users' data.
	flag   string
	remove func() error
}

// survey is one look at the data directory. It changes nothing.
type survey struct {
	*cli.Env
	containers []*container.Container
	items      []item
}

func analyse(ctx context.Context, env *cli.Env) (items []item, err error) {
	s := &survey{Env: env}
	if s.containers, err = env.Containers.List(); err != nil {
		return nil, err
	}
	err = errors.Join(s.rootFilesystems(ctx), s.brokenContainers(ctx), s.pods(ctx), s.leftovers(ctx))
	s.images(ctx)
	s.packed()
	s.data()
	return s.items, err
}

func (s *survey) rootFilesystems(ctx context.Context) error {
	catalogue := rootfs.Store{Containers: s.Containers}
	names, err1 := catalogue.Names()
	users, err2 := catalogue.Users()
	for _, name := range names {
		if len(users[name]) == 0 && name != s.Config.DefaultBaseFS && len(catalogue.Apps(name))+len(catalogue.States(name)) == 0 {
			s.items = append(s.items, item{kind: "fs", name: name, path: catalogue.Path(name), remove: func() error { return catalogue.Remove(ctx, name) }})
		}
	}
	return errors.Join(err1, err2)
}

func (s *survey) brokenContainers(ctx context.Context) error {
	status, err := s.Containers.Statuses(ctx)
	for _, c := range s.containers {
		// What a newer sdme made is not broken; this one just cannot read it.
		if damage := c.Damage(); err == nil && damage != nil && !errors.Is(damage, state.ErrNewer) && !status(c.Name).Up() {
			s.items = append(s.items, item{kind: "container", name: c.Name, path: c.Dir(), remove: func() error {
				if now, err := s.Containers.Get(c.Name); err != nil || now.Damage() == nil {
					return nil // removed or repaired while the user was being asked
				}
				return c.Remove(ctx)
			}})
		}
	}
	return err
}

func (s *survey) pods(ctx context.Context) error {
	pods := s.Containers.Pods()
	names, err := pods.Names()
	for _, name := range names {
		if len(container.InPod(s.containers, name)) == 0 {
			s.items = append(s.items, item{kind: "pod", name: name, path: pods.Dir(name), remove: func() error { return s.Containers.RemovePod(ctx, name, false) }})
		}
	}
	return err
}

// folders lists the things of one kind in the data directory.
func (s *survey) folders(dir string) (paths []string) {
	dir = filepath.Join(s.Config.Datadir, dir)
	entries, _ := os.ReadDir(dir) // no folder, none of them
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}

func (s *survey) leftovers(ctx context.Context) (err error) {
	for _, path := range s.folders("builds") {
		name := filepath.Base(path)
		s.items = append(s.items, item{kind: "build", name: name, path: path, remove: func() error {
			held, err := lock.In(s.Config.Datadir).Take(ctx, "fs", name, lock.Exclusive) // a build holds its target
			if err != nil {
				return err
			}
			defer held.Release()
			return txn.Discard(path)
		}})
	}
	for _, dir := range s.Containers.StagingFolders() {
		err = errors.Join(err, txn.Stale(dir, func(path string) error {
			s.items = append(s.items, item{kind: "staging", name: filepath.Base(path), path: path, remove: func() error { return txn.Discard(path) }})
			return nil
		}))
	}
	return err
}

func (s *survey) images(ctx context.Context) {
	for _, path := range s.folders("images") {
		id := filepath.Base(path)
		uses := func(c *container.Container) bool { return slices.Contains(c.Images(), id) }
		if slices.ContainsFunc(s.containers, uses) {
			continue
		}
		source := id
		_, _ = state.Read(path+"/state", state.String("SOURCE", &source)) // a damaged one goes by its ID
		s.items = append(s.items, item{kind: "image", name: source, path: path, remove: func() error {
			held, err := lock.In(s.Config.Datadir).Take(ctx, "images", id, lock.Exclusive)
			if err != nil {
				return err
			}
			defer held.Release()
			if now, err := s.Containers.List(); err != nil || slices.ContainsFunc(now, uses) {
				return err // taken into use while the user was being asked
			}
			return txn.Discard(path)
		}})
	}
}

// packed finds the cache's packed images that no root filesystem is a link to.
func (s *survey) packed() {
	paths, _ := filepath.Glob(filepath.Join(s.Config.Cache(), "blobs", "packed", "[^.]*"))
	for _, path := range paths {
		if st := new(unix.Stat_t); unix.Lstat(path, st) == nil && st.Nlink == 1 {
			s.items = append(s.items, item{kind: "packed", name: filepath.Base(path), path: path, remove: func() error { return tree.RemoveAll(path) }})
		}
	}
}

// isBound reports whether any container may have a path, or a part of it, as a bind, or is made from it.
func isBound(containers []*container.Container, path string) bool {
	use := strings.TrimSuffix(filepath.Base(filepath.Dir(path)), "s") + "/" + filepath.Base(path)
	return slices.ContainsFunc(containers, func(c *container.Container) bool {
		return c.Unreadable != nil || slices.Contains(c.KubeUses, use) || slices.ContainsFunc(c.Binds, func(b container.Bind) bool { return tree.Within(b.Host, path) || tree.Within(path, b.Host) })
	})
}

func (s *survey) data() {
	for _, kind := range [][2]string{{"volume", "--volumes"}, {"secret", "--secrets"}, {"configmap", "--secrets"}} {
		for _, path := range s.folders(kind[0] + "s") {
			if isBound(s.containers, path) {
				continue
			}
			s.items = append(s.items, item{kind: kind[0], name: filepath.Base(path), path: path, flag: kind[1], remove: func() error {
				if now, err := s.Containers.List(); err != nil || isBound(now, path) {
					return err // taken into use while the user was being asked
				}
				return txn.Discard(path)
			}})
		}
	}
}
