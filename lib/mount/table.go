package mount

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Table is a list of mounts, parents before their children.
type Table []*mountinfo.Info

// Visible lists the mounts that a path can reach: those not covered by another.
func Visible() (Table, error) {
	all, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, err
	}
	return visible(all), nil
}

func visible(all Table) Table {
	byID, children := map[int]*mountinfo.Info{}, map[int]Table{}
	for _, m := range all {
		byID[m.ID] = m
		if m.ID != m.Parent {
			children[m.Parent] = append(children[m.Parent], m)
		}
	}
	var table Table
	var descend func(m *mountinfo.Info, siblings map[string]bool)
	descend = func(m *mountinfo.Info, siblings map[string]bool) {
		for above := m.Mountpoint; len(above) > 1; {
			if above = filepath.Dir(above); siblings[above] {
				return
			}
		}
		if !slices.ContainsFunc(children[m.ID], func(c *mountinfo.Info) bool { return c.Mountpoint == m.Mountpoint }) {
			table = append(table, m)
		}
		points := map[string]bool{}
		for _, child := range children[m.ID] {
			points[child.Mountpoint] = true
		}
		for _, child := range children[m.ID] {
			descend(child, points)
		}
	}
	for _, m := range all {
		if byID[m.Parent] == nil || m.Parent == m.ID {
			descend(m, nil)
		}
	}
	slices.SortStableFunc(table, func(a, b *mountinfo.Info) int { return strings.Compare(a.Mountpoint, b.Mountpoint) })
	return table
}

// Holding returns the mount that a path without symlinks lies on, or nil.
func (t Table) Holding(path string) *mountinfo.Info {
	for _, m := range slices.Backward(t) {
		if tree.Within(path, m.Mountpoint) {
			return m
		}
	}
	return nil
}

// Aliases lists path and every other path that bind mounts give the same file.
func (t Table) Aliases(path string) []string {
	paths := []string{path}
	home := t.Holding(path)
	if home == nil {
		return paths
	}
	onDevice := filepath.Join(home.Root, strings.TrimPrefix(path, home.Mountpoint))
	for _, m := range t {
		if m != home && m.Major == home.Major && m.Minor == home.Minor && tree.Within(onDevice, m.Root) {
			paths = append(paths, filepath.Join(m.Mountpoint, strings.TrimPrefix(onDevice, m.Root)))
		}
	}
	return paths
}

// DetachBelow unmounts all that is mounted on or below dir.
func DetachBelow(dir string) error {
	dir, err := filepath.EvalSymlinks(dir)
	if tree.Absent(err) {
		return nil
	} else if err != nil {
		return err
	}
	for {
		mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
		if err != nil || len(mounts) == 0 {
			return err
		}
		outer := slices.MinFunc(mounts, func(a, b *mountinfo.Info) int {
			return len(a.Mountpoint) - len(b.Mountpoint)
		}).Mountpoint
		// Unmounting below a recursive bind would propagate to the directory that it
		// came from, and unmount the host's own filesystems there.
		if slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return m.FSType != "overlay" }) {
			if err := unix.Mount("", outer, "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
				return fmt.Errorf("isolate the mount on %s: %w", outer, err)
			}
		}
		if err := unix.Unmount(outer, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
			return fmt.Errorf("unmount %s: %w", outer, err)
		} else if len(mounts) == 1 { // reading the table again is slow on a host with many mounts
			return nil
		}
	}
}
