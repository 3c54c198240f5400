// Package datadir says where sdme keeps everything in its data directory, and in which order
// the locks on those things are taken.
package datadir

import (
	"os"
	"path/filepath"
	"slices"

	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Dir is the path of a data directory.
type Dir string

// Path joins path elements to the data directory.
func (d Dir) Path(elem ...string) string {
	return filepath.Join(append([]string{string(d)}, elem...)...)
}

// State is a container's state file.
func (d Dir) State(container string) string { return d.Path("state", container) }

// Container is the directory that holds a container's writable layers.
func (d Dir) Container(container string) string { return d.Path("containers", container) }

// PendingState is the name of the state file, inside the container's directory, while the
// container is being created or removed. A directory that has this file holds nothing of value.
const PendingState = "state.pending"

// Replaced is where a container's directory is kept while a new version is tried under its name.
func (d Dir) Replaced(container string) string { return d.Path("replaced", container) }

// ReplacedState is the name of the copy of the state file in such a directory.
const ReplacedState = "state.replaced"

// Rootfs is the directory of a root filesystem, or its squashfs file if it is packed.
func (d Dir) Rootfs(fs string) string { return d.Path("fs", fs) }

// RootfsMeta is the file that records where a root filesystem came from.
func (d Dir) RootfsMeta(fs string) string { return d.Path("fs", "."+fs+".meta") }

// Image is the directory of an unpacked image that containers share.
func (d Dir) Image(id string) string { return d.Path("images", id) }

// ImageRoot is the directory with that image's files.
func (d Dir) ImageRoot(id string) string { return d.Path("images", id, "root") }

// Empty is an empty directory, which is the base of the containers that boot nothing.
func (d Dir) Empty() string { return d.Path("empty") }

// Pod is the directory of a pod, which is a shared network namespace.
func (d Dir) Pod(pod string) string { return d.Path("pods", pod) }

// Volumes is the directory with a container's volumes, or with the data of a Kubernetes claim.
func (d Dir) Volumes(owner string) string { return d.Path("volumes", owner) }

// NamedVolume is the directory of a volume that the user has named. No container can have that name.
func (d Dir) NamedVolume(volume string) string { return d.Volumes(volume + ".volume") }

// VM is the directory of a virtual machine's kept state.
func (d Dir) VM(vm string) string { return d.Path("vms", vm) }

// Build is the directory with the checkpoint of a failed build.
func (d Dir) Build(fs string) string { return d.Path("builds", fs) }

// StagingDirs lists the directories in which commands stage their work.
func (d Dir) StagingDirs() (dirs []string) {
	for _, dir := range []string{
		"fs", "state", "containers", "replaced", "pods", "builds", "vms", "cache/initramfs",
		"volumes", "images", "secrets", "configmaps", "pending", "undo", "steps",
	} {
		dirs = append(dirs, d.Path(dir))
	}
	return dirs
}

// Exists reports whether there is a file of any type at a path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// HasContainer reports whether a container exists. That includes a damaged one, which has lost
// its state file or its directory.
func (d Dir) HasContainer(container string) bool {
	if Exists(d.State(container)) {
		// A container is set aside, and put back, at the moment that its directory is renamed.
		return Exists(d.Container(container)) || !Exists(d.Replaced(container))
	}
	return Exists(d.Container(container)) && !Exists(filepath.Join(d.Container(container), PendingState))
}

// Containers lists the names of all containers in order.
func (d Dir) Containers() ([]string, error) {
	var names []string
	for _, dir := range []string{"state", "containers"} {
		more, err := name.InDirectory(d.Path(dir))
		if err != nil && !tree.Absent(err) {
			return nil, err
		}
		names = append(names, more...)
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(n string) bool { return !d.HasContainer(n) }), nil
}

// ReplacedContainers lists the names of the containers that are set aside.
func (d Dir) ReplacedContainers() ([]string, error) {
	names, err := name.InDirectory(d.Path("replaced"))
	return slices.DeleteFunc(names, func(n string) bool {
		return !Exists(filepath.Join(d.Replaced(n), ReplacedState))
	}), err
}

// Handle names one thing in the data directory. If that thing is removed and another is created
// under the same name, the handle does not name the new one.
type Handle struct {
	Name, Path string
	id         tree.ID
}

// NewHandle returns a handle for what is at a path now.
func NewHandle(name, path string) Handle { return Handle{name, path, tree.Identify(path)} }

// Check fails if something else has taken the path. The caller holds the lock on the name.
func (h Handle) Check() error {
	if now := tree.Identify(h.Path); now != h.id && now != "" {
		return fault.Errorf("%q was replaced while this command ran, so it is kept", h.Name).
			Hint("run the command again if you mean the new one")
	}
	return nil
}

// CheckRootfs fails unless there is a root filesystem of this name.
func (d Dir) CheckRootfs(fs string) error {
	if info, err := os.Stat(d.Rootfs(fs)); err == nil && (info.IsDir() || info.Mode().IsRegular()) {
		return nil
	}
	names, _ := name.InDirectory(d.Rootfs("")) // they are only needed for a suggestion
	err := fault.Errorf("no root filesystem is named %q", fs).Hint("import one: sdme fs import %s SOURCE", fs)
	if near := text.Nearest(fs, names); near != "" {
		err = err.Hint("did you mean %s?", near)
	}
	return err
}
