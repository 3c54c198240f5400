// Package offline gives the files of a stopped container the mounts that a start would give them, so
// that a path means the same as it does to the container or its app.
package offline

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/idmap"
	"sdme/lib/mount"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Mounts are the mounts of one view.
type Mounts struct {
	Spec  *spec.Spec
	Binds []spec.Bind
	Apps  []app.App

	// absent maps the devices of the placeholders to why their real content is out of reach.
	absent map[uint64]string
	// unmade lists the mount points that only a start can create, because they may be files or directories.
	unmade []string
	// placeholders become read-only once the mount points within them exist.
	placeholders []*os.File
}

const inMemory = "is in memory, and exists only while the container runs"

// Attach adds the mounts below a container's root. What exists only while the container runs gets an
// empty, read-only placeholder.
func (m *Mounts) Attach(root *tree.Root) error {
	m.absent = map[uint64]string{}
	volatile := []string{"/run", "/dev", "/proc", "/sys"}
	if !m.Spec.KeepTmp {
		volatile = append(volatile, "/tmp")
	}
	for _, volume := range m.Spec.Tmpfs {
		name, _, _ := strings.Cut(volume, ":")
		volatile = append(volatile, app.Volumes+"/"+name)
	}
	var err error
	for _, point := range volatile {
		err = errors.Join(err, m.placeholder(root, point, inMemory))
	}
	byPoint := func(a, b spec.Bind) int { return cmp.Compare(a.Container, b.Container) }
	for _, bind := range slices.SortedStableFunc(slices.Values(m.Binds), byPoint) {
		err = errors.Join(err, m.bindHostPath(root, bind))
	}
	for _, a := range m.Apps {
		err = errors.Join(err, m.attachApp(root, m.Spec.PlaceApp(a)))
	}
	for _, clone := range m.placeholders {
		err = errors.Join(err, makeReadOnly(clone))
		clone.Close()
	}
	return err
}

func makeReadOnly(clone *os.File) error {
	return unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
}

// WhyAbsent says why the real content of a path in one of the view's roots is out of reach. It is empty
// if that is not so.
func (m *Mounts) WhyAbsent(root *tree.Root, name string) string {
	if real, err := root.Resolve(name); err == nil {
		name = real
	}
	for ; name != "/"; name = path.Dir(name) {
		if st, err := root.Stat(name); err == nil {
			return m.absent[st.Dev]
		} else if slices.Contains(m.unmade, name) {
			return text.Printable(name) + " " + inMemory
		}
	}
	return ""
}

func (m *Mounts) placeholder(root *tree.Root, point, why string) error {
	empty, err := mount.Tmpfs()
	if err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(empty.Fd()), &st); err != nil {
		empty.Close()
		return err
	}
	m.absent[st.Dev] = text.Printable(point) + " " + why
	if real, _ := root.Resolve(point); root.Exists(point) && !root.IsDir(real) { // a file stands for a file
		defer empty.Close()
		return m.placeholderFile(root, point, empty)
	}
	m.placeholders = append(m.placeholders, empty)
	return m.mountAt(root, point, empty)
}

func (m *Mounts) placeholderFile(root *tree.Root, point string, empty *os.File) error {
	// A file can be bound only from a mount that is attached. Nothing else is looked up in this one.
	proc, err := root.Open("/proc", unix.O_PATH)
	if err != nil {
		return nil // a read-only view with no mount point
	}
	defer proc.Close()
	if err := errors.Join(os.WriteFile(tree.FDPath(empty)+"/file", nil, 0o644), mount.AttachTo(empty,
		proc)); err != nil {
		return err
	}
	defer unix.Unmount(tree.FDPath(empty), unix.MNT_DETACH) //nolint:errcheck // it is empty
	file, err := mount.Clone(tree.FDPath(empty) + "/file")
	if err != nil {
		return err
	}
	return m.attach(root, point, file, true)
}

// attach mounts a clone, and closes it.
func (m *Mounts) attach(root *tree.Root, point string, clone *os.File, readOnly bool) error {
	defer clone.Close()
	if readOnly {
		if err := makeReadOnly(clone); err != nil {
			return err
		}
	}
	return m.mountAt(root, point, clone)
}

// mountAt mounts a clone, and creates its mount point if that is missing.
func (m *Mounts) mountAt(root *tree.Root, point string, clone *os.File) error {
	info, err := clone.Stat()
	if err != nil {
		return err
	}
	real, err := root.Resolve(point)
	if err == nil && !root.Exists(real) {
		err = m.Spec.IDs.AsRoot(func() error {
			if info.IsDir() {
				return root.MkdirAll(real)
			}
			return root.WriteFile(real, nil, 0o644)
		})
	}
	if errors.Is(err, unix.EROFS) {
		return nil // a read-only view has nothing there to hide
	} else if err != nil {
		return err
	}
	target, err := root.Open(real, unix.O_PATH)
	if err != nil {
		return err
	}
	defer target.Close()
	return mount.AttachTo(clone, target)
}

func (m *Mounts) bindHostPath(root *tree.Root, bind spec.Bind) error {
	clone, err := mount.Clone(bind.Host)
	if err != nil {
		return m.placeholder(root, bind.Container, fmt.Sprintf("is a bind of %s, which is gone",
			text.Printable(bind.Host)))
	}
	if m.Spec.Userns {
		namespace, err := m.Spec.IDs.Namespace()
		if err != nil {
			clone.Close()
			return err
		}
		defer namespace.Close()
		if shifted, err := idmap.Shifted(bind.Host, namespace); err == nil { // or its files belong to nobody, as inside
			clone.Close()
			clone = shifted
		}
	}
	return m.attach(root, bind.Container, clone, bind.ReadOnly)
}

func (m *Mounts) attachApp(container *tree.Root, a app.App) error {
	root, err := container.Sub(app.Root(a.Name))
	if err != nil {
		return err
	}
	defer root.Close()
	mounts := []app.Mount{{Target: "/dev"}, {Target: "/proc"}, {Target: "/sys"}}
	for _, file := range app.SharedFiles {
		if !slices.ContainsFunc(m.Binds, func(b spec.Bind) bool { return b.Container == app.Root(a.Name)+file }) {
			mounts = append(mounts, app.Mount{Source: file, Target: file})
		}
	}
	byTarget := func(a, b app.Mount) int { return cmp.Compare(a.Target, b.Target) }
	for _, each := range append(mounts, slices.SortedStableFunc(slices.Values(a.Mounts), byTarget)...) {
		clone := m.cloneSource(container, each)
		if clone == nil && each.SubPath != "" && !root.Exists(each.Target) {
			m.unmade = append(m.unmade, each.Target)
		} else if clone == nil {
			err = errors.Join(err, m.placeholder(root, each.Target, inMemory))
		} else {
			err = errors.Join(err, m.attach(root, each.Target, clone, each.ReadOnly))
		}
	}
	return err
}

// cloneSource returns nil if the source of an app's mount is not on disk.
func (m *Mounts) cloneSource(container *tree.Root, from app.Mount) *os.File {
	if from.Source == "" || m.WhyAbsent(container, from.Source) != "" {
		return nil
	}
	within, name := container, from.Source
	if from.SubPath != "" {
		volume, err := container.Sub(from.Source)
		if err != nil {
			return nil
		}
		defer volume.Close()
		if within, name = volume, "/"+from.SubPath; !volume.Exists(name) {
			_ = m.Spec.IDs.AsRoot(func() error { return volume.MkdirAll(name) }) // as the agent would
		}
	}
	source, err := within.Open(name, unix.O_PATH)
	if err != nil {
		return nil
	}
	defer source.Close()
	clone, _ := mount.Clone(tree.FDPath(source))
	return clone
}
