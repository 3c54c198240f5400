package host

import (
	"fmt"
	"os"
	"path/filepath"

	"sdme/lib/mount"
	"sdme/lib/tree"
)

// outerRun is where the embedded manager sees paths from the machine's /run, because it has its own
// /run.
const outerRun = "/run/sdme/outer"

// Inside returns the path at which the service manager sees one of our paths, after Share.
func (h *Host) Inside(path string) string {
	if !h.Embedded {
		return path
	}
	if real, err := filepath.EvalSymlinks(path); err == nil {
		for _, covered := range []string{"/run", "/etc/systemd", "/etc/machine-id"} {
			if tree.Within(real, covered) {
				return outerRun + real
			}
		}
		return real
	}
	return path
}

// Share makes a path visible to the service manager at Inside(path). The embedded manager has its own
// mount namespace, and mounts made after it started may not have propagated to it.
func (h *Host) Share(path string) error {
	inside := h.Inside(path)
	if !h.Embedded || sameFile(path, h.Path(inside)) {
		return nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	clone, err := mount.Clone(path)
	if err != nil {
		return err
	}
	defer clone.Close()
	err = mount.InNamespaces([]string{fmt.Sprintf("/proc/%d/ns/mnt", h.pid)}, func() error {
		if tree.Within(inside, outerRun) {
			if err := makeMountPoint(inside, info.IsDir()); err != nil {
				return err
			}
		}
		return mount.Attach(clone, inside)
	})
	if err != nil {
		return fmt.Errorf("show %s to the embedded manager: %w", path, err)
	}
	return nil
}

// makeMountPoint creates a mount point, and unmounts what an earlier Share left on it.
func makeMountPoint(path string, dir bool) error {
	for unmount(path) == nil {
	}
	if dir {
		return os.MkdirAll(path, 0o755)
	}
	if _, err := os.Lstat(path); err == nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, nil, 0o600)
}

// Enter runs fn on a thread in the service manager's namespaces, in the same working directory. The
// processes that fn starts are in those namespaces too.
func (h *Host) Enter(fn func() error) error {
	if !h.Embedded {
		return fn()
	}
	cwd, _ := os.Getwd() // without one, fn runs in /
	var files []string
	for _, ns := range []string{"cgroup", "uts", "pid", "mnt"} {
		files = append(files, fmt.Sprintf("/proc/%d/ns/%s", h.pid, ns))
	}
	return mount.InNamespaces(files, func() error {
		_ = os.Chdir(cwd) // the same applies here
		return fn()
	})
}
