package host

import (
	"fmt"
	"os"
	"path/filepath"

	"sdme/lib/mount"
	"sdme/lib/tree"
)

// outerRun is where the embedded manager gets what lies in the machine's /run,
// since it has a /run of its own.
const outerRun = "/run/sdme/outer"

// Inside returns the supervisor's name for a path of ours, once that is shared.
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

// Share makes the supervisor see at Inside(path) what we see at path. The
// embedded manager has its own mounts, and later ones may not have reached it.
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

// makeMountPoint makes a fresh one, without what an earlier Share left on it.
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

// Enter runs fn on a thread in the supervisor's namespaces, in the same working
// directory. The processes that fn starts are among the supervisor's.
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
		_ = os.Chdir(cwd) // likewise
		return fn()
	})
}
