package container

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/idmap"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/text"
)

// claimIDs gives a new container its range. It is the container's for good once
// its state is stored, and the lock must be held until then.
func (c *Container) claimIDs(ctx context.Context) (*lock.Lock, error) {
	if !c.Userns && !c.PreferUserns {
		return nil, nil
	}
	held, err := c.store.locks().Wait(ctx, "host", "ids", lock.Exclusive)
	if err != nil {
		return nil, err
	}
	if !c.Userns {
		if c.IDs, err = c.store.allocateWideRange(ctx); err == nil {
			err = c.checkLayersShift()
		}
		if c.Userns = err == nil; !c.Userns {
			c.IDs = idmap.Range{}
			c.store.WarnNoUserns(err)
		}
		return held, nil
	}
	count := idmap.Block
	if c.Nested {
		count *= 4 // room for the usual /etc/subuid entries inside
	}
	if c.IDs, err = idmap.Allocate(count, c.store.takenIDs(ctx)); err != nil {
		held.Release()
		return nil, err
	}
	if problem := c.checkLayersShift(); problem != nil {
		c.Chown = true
		c.store.Notes.Warnf("%v\nso the first start copies every file of %s, to give it another owner", problem, cmp.Or(c.Rootfs, "/"))
	}
	return held, nil
}

// allocateWideRange finds IDs for a short-lived user namespace. It is as wide as possible, up to
// 16 million, because the user did not ask for it and may use IDs above 65,535.
func (s *Store) allocateWideRange(ctx context.Context) (ids idmap.Range, err error) {
	taken := s.takenIDs(ctx)
	for _, blocks := range []int{256, 16, 1} {
		if ids, err = idmap.Allocate(blocks*idmap.Block, taken); err == nil {
			break
		}
	}
	return ids, err
}

// WarnNoUserns tells the user why code that is not theirs runs without a user namespace.
func (s *Store) WarnNoUserns(reason error) {
	s.Notes.Warnf("%v\nso this runs without a user namespace: it has nspawn's ordinary confinement, and its root is the host's root", reason)
}

// ReserveIDs finds a range for a user namespace that belongs to no container. The range is
// reserved until the lock is released.
func (s *Store) ReserveIDs(ctx context.Context) (idmap.Range, *lock.Lock, error) {
	allocating, err := s.locks().Wait(ctx, datadir.LockHost, "ids", lock.Exclusive)
	if err != nil {
		return idmap.Range{}, nil, err
	}
	defer allocating.Release()
	ids, err := s.allocateWideRange(ctx)
	if err != nil {
		return ids, nil, err
	}
	held, err := s.locks().Take(ctx, datadir.LockRange, ids.String(), lock.Exclusive)
	return ids, held, err
}

// takenIDs lists the ranges of all containers: ours, however damaged, those of
// other data directories, and nspawn's other machines.
func (s *Store) takenIDs(ctx context.Context) (taken []idmap.Range) {
	each := func(dir string, visit func(name string)) {
		entries, _ := os.ReadDir(dir) // no folder, no ranges
		for _, entry := range entries {
			visit(entry.Name())
		}
	}
	after := func(path, key string) {
		content, _ := text.ReadFile(path) // likewise
		_, rest, _ := strings.Cut(content, key)
		if r, err := idmap.Parse(append(strings.Fields(strings.TrimLeft(rest, " =")), "")[0]); err == nil {
			taken = append(taken, r)
		}
	}
	each(s.path("state"), func(name string) { after(s.path("state", name), "USERNS_RANGE") })
	each(s.Data().Replaced(""), func(name string) {
		after(filepath.Join(s.Data().Replaced(name), datadir.ReplacedState), "USERNS_RANGE")
	})
	for _, reserved := range s.locks().Held(datadir.LockRange) {
		if r, err := idmap.Parse(reserved); err == nil {
			taken = append(taken, r)
		}
	}
	each(s.Host.UnitDir(), func(name string) {
		if strings.HasPrefix(name, "sdme@") {
			after(filepath.Join(s.Host.UnitDir(), name, "nspawn.conf"), "--private-users=")
		}
	})
	each("/var/lib/machines", func(name string) {
		var st unix.Stat_t
		if unix.Stat("/var/lib/machines/"+name, &st) == nil {
			taken = append(taken, idmap.Range{Base: int(st.Uid), Count: idmap.Block})
		}
	})
	if s.Host.Attach(ctx) != nil {
		return taken
	}
	each(s.Host.Path("/run/systemd/nspawn-uid"), func(name string) {
		base, _ := strconv.Atoi(name)
		taken = append(taken, idmap.Range{Base: base, Count: idmap.Block})
	})
	each(s.Host.Path("/run/systemd/machines"), func(name string) {
		var r idmap.Range
		machine, _ := s.Host.Machine(ctx, name)
		mapping, _ := os.ReadFile(s.Host.Path(fmt.Sprintf("/proc/%d/uid_map", machine.Leader)))
		if _, err := fmt.Sscan(string(mapping), new(int), &r.Base, &r.Count); err == nil && r.Base != 0 {
			taken = append(taken, r)
		}
	})
	return taken
}

// nestedBinds are what a container needs to run containers. Their storage is
// kept off the overlay, on which no other overlay can write.
func (c *Container) nestedBinds() (binds []Bind) {
	if !c.Nested {
		return nil
	}
	for _, runtime := range []string{"docker", "containerd", "containers"} {
		binds = append(binds, Bind{Host: filepath.Join(c.Dir(), "storage", runtime), Container: "/var/lib/" + runtime})
	}
	if modules, err := filepath.EvalSymlinks("/lib/modules"); err == nil {
		binds = append(binds, Bind{Host: modules, Container: "/lib/modules", ReadOnly: true})
	}
	if exists("/dev/fuse") {
		binds = append(binds, Bind{Host: "/dev/fuse", Container: "/dev/fuse"})
	}
	return binds
}

// AllBinds is the user's binds, after those that sdme adds.
func (c *Container) AllBinds() []Bind { return append(c.nestedBinds(), c.Binds...) }

// OpenSysctls makes a nested container's /proc/sys writable. Its root can then
// set what its own namespaces have, and by its ID still nothing of the host's.
func (c *Container) OpenSysctls(ctx context.Context) error {
	if !c.Nested {
		return nil
	}
	return c.withLeader(ctx, func(l *Leader) error {
		sysctls, err := l.Root.Open("/proc/sys", unix.O_PATH)
		if err != nil {
			return err
		}
		defer sysctls.Close()
		var fs unix.Statfs_t
		if err := unix.Fstatfs(int(sysctls.Fd()), &fs); err != nil || fs.Type != unix.PROC_SUPER_MAGIC {
			return err // the container has put something else there, such as a read-only bind
		}
		return mount.InNamespaces([]string{l.Path("ns/mnt")}, func() error {
			return unix.MountSetattr(int(sysctls.Fd()), "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY})
		})
	})
}

// checkLayersShift fails unless all that the layers are on can be idmapped.
func (c *Container) checkLayersShift() error {
	paths := []string{c.store.path("containers"), c.Base()}
	for _, layer := range c.appLayers("") {
		paths = append(paths, layer.Lower)
	}
	if len(c.imageFiles()) == 0 {
		return c.IDs.CanShift(paths...)
	}
	// The container has no folder yet to attach a packed one in, and nothing sees this namespace.
	return mount.Privately(func() error {
		for _, file := range c.imageFiles() {
			detached, err := mount.File(file, false)
			if err != nil {
				return err
			}
			point := c.store.path("state")
			defer detached.Close()
			if err := mount.Attach(detached, point); err != nil {
				return err
			}
			if err := errors.Join(c.IDs.CanShift(point), unix.Unmount(point, unix.MNT_DETACH)); err != nil {
				return err
			}
		}
		return c.IDs.CanShift(slices.DeleteFunc(paths, func(path string) bool { return strings.HasPrefix(path, "/proc/") })...)
	})
}
