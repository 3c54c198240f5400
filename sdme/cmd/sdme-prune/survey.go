package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/datadir"
	"sdme/lib/lock"
	"sdme/lib/size"
	"sdme/lib/state"
	"sdme/lib/stepcache"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/lib/usage"
)

var kinds = strings.Fields("fs container pod image packed build staging volume secret configmap undo")

// item is something that nothing uses.
type item struct {
	kind, name, path string
	size             size.Bytes
	// flag is the option that is needed to remove it, if it holds the user's data.
	flag string
	// remove is nil for an item that prune never removes. advice then says what to do with it.
	remove func() error
	advice string
}

// survey is one look at the data directory. It changes nothing.
type survey struct {
	*cli.Env
	data  datadir.Dir
	usage *usage.Index
	items []item
}

func findUnused(ctx context.Context, env *cli.Env) (items []item, err error) {
	s := &survey{Env: env, data: env.Containers.Data()}
	if s.usage, err = env.Catalog.Usage(); err != nil {
		return nil, err
	}
	err = errors.Join(s.rootFilesystems(ctx), s.containers(ctx), s.pods(ctx), s.leftovers(ctx))
	s.images(ctx)
	s.packed()
	s.userData()
	s.applies(ctx)
	return s.items, err
}

func (s *survey) add(it item) { s.items = append(s.items, it) }

func (s *survey) rootFilesystems(ctx context.Context) error {
	catalog := s.Catalog
	names, err := catalog.Names()
	for _, name := range names {
		if fs := catalog.Handle(name); len(s.usage.Of(usage.Rootfs, name)) == 0 && name != s.Config.DefaultBaseFS {
			s.add(item{kind: "fs", name: name, path: fs.Path, remove: func() error {
				return catalog.RemoveExact(ctx, fs)
			}})
		}
	}
	return err
}

func (s *survey) containers(ctx context.Context) error {
	containers, err1 := s.Containers.List()
	status, err2 := s.Containers.Statuses(ctx)
	replaced, err3 := s.data.ReplacedContainers()
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	for _, c := range containers {
		it := item{kind: "container", name: c.Name, path: c.Dir()}
		switch damage := c.Damage(); {
		case c.IsAbandoned():
			it.remove = func() error {
				_, err := s.Containers.RemoveAbandoned(ctx)
				return err
			}
		case damage == nil || errors.Is(damage, container.ErrNotFound) || status(c.Name).Up():
			continue
		case errors.Is(damage, state.ErrNewer):
			it.advice = fmt.Sprintf("%q is kept: %v\nupgrade the sdme tools, or remove it: sdme rm %[1]s", c.Name,
				damage)
		case c.MayHoldChanges(ctx):
			it.advice = fmt.Sprintf("%v\nit may hold your work, so it is kept with all that it may need; "+
				"repair that, or remove it: sdme rm %s", damage, c.Name)
		default:
			it.remove = func() error { return c.RemoveIfWorthless(ctx) }
		}
		s.add(it)
	}
	applying := s.data.Locks().Held(datadir.LockReplaced)
	for _, name := range replaced {
		if !slices.Contains(applying, name) {
			s.add(item{kind: "container", name: name, advice: fmt.Sprintf(
				"an interrupted kube apply has set the old version of %q aside; put it back with: sdme fs gc", name)})
		}
	}
	return nil
}

func (s *survey) pods(ctx context.Context) error {
	names, err := s.Containers.Pods().Names()
	for _, name := range names {
		if pod := s.Containers.Pods().Handle(name); len(s.usage.Of(usage.Pod, name)) == 0 {
			s.add(item{kind: "pod", name: name, path: pod.Path, remove: func() error {
				return s.Containers.RemoveExactPod(ctx, pod, false)
			}})
		}
	}
	return err
}

// list returns a handle for each thing in one directory of the data directory.
func (s *survey) list(dir string) (handles []datadir.Handle) {
	entries, _ := os.ReadDir(s.data.Path(dir)) // without the directory, there are none
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") {
			handles = append(handles, datadir.NewHandle(entry.Name(), s.data.Path(dir, entry.Name())))
		}
	}
	return handles
}

func (s *survey) leftovers(ctx context.Context) (err error) {
	for _, build := range s.list("builds") {
		s.add(item{kind: "build", name: build.Name, path: build.Path, remove: func() error {
			// A running build holds the lock on the root filesystem that it is making.
			held, err := s.data.Locks().Take(ctx, datadir.LockRootfs, build.Name, lock.Exclusive)
			if err != nil {
				return err
			}
			defer held.Release()
			if err := build.Check(); err != nil {
				return err
			}
			return txn.Discard(build.Path)
		}})
	}
	if steps := (stepcache.Cache{Data: s.data}); len(s.list("steps")) > 0 {
		s.add(item{kind: "build", name: "cache", path: steps.Dir(), remove: func() error {
			_, err := steps.Trim(ctx, 0)
			return err
		}})
	}
	for _, dir := range s.data.StagingDirs() {
		err = errors.Join(err, txn.Stale(dir, func(path string) error {
			s.add(item{kind: "staging", name: filepath.Base(path), path: path, remove: func() error {
				return txn.Discard(path)
			}})
			return nil
		}))
	}
	return err
}

// discardIfUnused removes a directory, unless it was taken into use or replaced while the user
// was being asked.
func (s *survey) discardIfUnused(kind usage.Kind, thing datadir.Handle) error {
	now, err := usage.Scan(s.data, nil)
	if err != nil || len(now.Of(kind, thing.Name)) > 0 {
		return err
	}
	if err := thing.Check(); err != nil {
		return err
	}
	return txn.Discard(thing.Path)
}

func (s *survey) images(ctx context.Context) {
	for _, image := range s.list("images") {
		if len(s.usage.Of(usage.Image, image.Name)) > 0 {
			continue
		}
		source := image.Name
		_, _ = state.Read(image.Path+"/state", state.String("SOURCE", &source)) // a damaged image is listed by its ID
		s.add(item{kind: "image", name: source, path: image.Path, remove: func() error {
			held, err := s.data.Locks().Take(ctx, datadir.LockImage, image.Name, lock.Exclusive)
			if err != nil {
				return err
			}
			defer held.Release()
			return s.discardIfUnused(usage.Image, image)
		}})
	}
}

// packed finds the packed images in the cache that no root filesystem is a hard link to.
func (s *survey) packed() {
	paths, _ := filepath.Glob(filepath.Join(s.Config.Cache(), "blobs", "packed", "[^.]*"))
	for _, path := range paths {
		if st := new(unix.Stat_t); unix.Lstat(path, st) == nil && st.Nlink == 1 {
			s.add(item{kind: "packed", name: filepath.Base(path), path: path, remove: func() error {
				return tree.RemoveAll(path)
			}})
		}
	}
}

func (s *survey) userData() {
	for _, kind := range []usage.Kind{usage.Volume, usage.Secret, usage.ConfigMap} {
		flag := "--secrets"
		if kind == usage.Volume {
			flag = "--volumes"
		}
		for _, thing := range s.list(string(kind) + "s") {
			if len(s.usage.Of(kind, thing.Name)) == 0 {
				s.add(item{kind: string(kind), name: thing.Name, path: thing.Path, flag: flag, remove: func() error {
					return s.discardIfUnused(kind, thing)
				}})
			}
		}
	}
}

// applies finds the old files of applies. Those of an unfinished one are the only way back, and stay.
func (s *survey) applies(ctx context.Context) {
	for _, id := range s.data.Applies() {
		it := item{kind: "undo", name: strconv.Itoa(id), path: s.data.Undo(id), flag: "--undo"}
		if s.data.ApplyIsUnfinished(id) {
			it.advice = fmt.Sprintf("apply %d has not finished; if it was interrupted, run: sdme undo %[1]d", id)
		} else {
			it.remove = func() error {
				held, err := s.data.Locks().Take(ctx, datadir.LockHost, "apply", lock.Exclusive)
				if err != nil && !errors.Is(err, lock.ErrNoRoom) {
					return err
				}
				defer held.Release()
				if s.data.ApplyIsUnfinished(id) {
					return fmt.Errorf("the undo of %d was interrupted, so its files are kept", id)
				}
				return txn.Discard(it.path)
			}
		}
		s.add(it)
	}
}
