// Package review opens a container for comparison, and sums up what it has changed for a person who
// must decide whether to keep that.
package review

import (
	"context"
	"slices"

	"sdme/lib/app"
	"sdme/lib/changes"
	"sdme/lib/container"
	"sdme/lib/lock"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Side is a container as it is now, and as it started out.
type Side struct {
	*container.Container
	Now, Start *changes.Stack
	// Conflicts is nil unless the container is a clone of the host.
	Conflicts *changes.Conflicts
	// Private lists the paths of the host that a clone does not see.
	Private []string

	held *lock.Lock
}

// Open opens a container for comparison. Its start is its base and, if seeded is set, what sdme put on
// top of that.
func Open(ctx context.Context, store *container.Store, c *container.Container, seeded bool) (s *Side, err error) {
	s = &Side{Container: c}
	if s.held, err = c.Lock(ctx, lock.Shared); err == nil {
		err = c.CheckMountable()
	}
	if err == nil {
		s.Now, err = changes.Open(c.Layers(), true)
	}
	if err == nil {
		s.Now.IDs = c.IDs
		s.Start, err = changes.Open(c.Seed(), seeded)
	}
	if err == nil && c.IsClone() {
		s.Conflicts = &changes.Conflicts{Start: s.Start, Now: s.Now, Created: c.Began(), Applied: c.Applied()}
		if s.Private, err = store.PrivatePaths(); err == nil {
			s.Start.Empty = s.Private
			s.Conflicts.Host, err = tree.OpenRoot("/")
		}
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	for _, point := range s.Now.Skipped {
		store.Notes.Warnf("the host no longer has %s, so the changes of %q there are not shown",
			text.Printable(point), c.Name)
	}
	return s, nil
}

// Close releases the container.
func (s *Side) Close() {
	for _, stack := range []*changes.Stack{s.Now, s.Start} {
		if stack != nil {
			stack.Close()
		}
	}
	if s.Conflicts != nil && s.Conflicts.Host != nil {
		s.Conflicts.Host.Close()
	}
	s.held.Release()
}

// Conflict says what the host has done at the path of a change. It is empty if there is no conflict.
func (s *Side) Conflict(ctx context.Context, c changes.Change) string {
	if s.Conflicts == nil {
		return ""
	}
	reason := s.Conflicts.Reason(ctx, c)
	// The clone has its own version of these, whatever the host does.
	if reason != "" && !s.IsCopyOfHost(c.Path) && s.Start.Seeded(c.Path) {
		return ""
	}
	return reason
}

// IsCopyOfHost reports whether a file that sdme put into the clone is a copy of the host's.
func (s *Side) IsCopyOfHost(path string) bool {
	return path == "/etc/hosts" || slices.Contains(s.Shown, path)
}

// Mounts lists the mount points in the container that hide its layers.
func (s *Side) Mounts() []string {
	points := []string{"/run", "/dev", "/proc", "/sys"}
	if !s.KeepTmp {
		points = append(points, "/tmp")
	}
	for _, bind := range s.AllBinds() {
		points = append(points, bind.Container)
	}
	return points
}

// NoiseOf returns what tells the writes of these containers' boots from those of their users.
func NoiseOf(sides ...*Side) *changes.Noise {
	noise := changes.NewNoise(sides[0].Start, sides[len(sides)-1].Start)
	for _, side := range sides {
		for _, bind := range side.AllBinds() {
			noise.MountPoint(bind.Container)
		}
		if side.NoBoot {
			noise.MountPoint("/root") // nspawn creates it
		}
		workload, _ := side.LoadWorkload() // without it, the mount points show as changes
		for _, a := range workload.Apps {
			for _, m := range side.PlaceApp(a).Mounts {
				noise.MountPoint(app.Root(a.Name) + m.Target)
			}
		}
	}
	return noise
}
