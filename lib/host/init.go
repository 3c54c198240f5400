package host

import (
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// managerFiles is all that the embedded manager is configured with: "-- PATH --"
// lines, each followed by that file's content.
//
//go:embed manager.txtar
var managerFiles string

// managerTarget is the one unit that the embedded manager starts.
const managerTarget = "/run/systemd/system/sdme-manager.target"

// findPrograms returns pairs of a placeholder in managerFiles and a program's path.
func findPrograms() (pairs []string, err error) {
	for _, p := range [][2]string{
		{"systemd", "systemd"}, {"systemd-journald", "systemd"},
		{"systemd-machined", "systemd-container"}, {"dbus-daemon", "dbus"},
	} {
		path, err := Program(p[0], p[1])
		if err != nil {
			return nil, err
		}
		pairs = append(pairs, "@"+p[0]+"@", path)
	}
	// networkd is needed only for veths, and must not see the files that systemd ships.
	networkd, _ := Program("systemd-networkd", "")
	var covered []string
	for _, dir := range []string{"/usr/lib/systemd/network", "/lib/systemd/network", "/usr/local/lib/systemd/network"} {
		if _, err := os.Stat(dir); err == nil {
			covered = append(covered, "/run/sdme/empty:"+dir)
		}
	}
	return append(pairs, "@systemd-networkd@", networkd, "@stock-networks@", strings.Join(covered, " ")), nil
}

func unmount(path string) error { return unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) }

// becomeInit runs as PID 1 of new namespaces. It hides everything that would make systemd act on the
// machine, and then executes systemd. The root directory stays the real one, so that users' paths keep
// their meaning.
func (h *Host) becomeInit() error {
	programs, err := findPrograms()
	if err != nil {
		return err
	}
	// With no machine ID, systemd would take this for a first boot and fill /etc.
	if _, err := os.Lstat("/etc/machine-id"); err != nil {
		if err := os.WriteFile("/etc/machine-id", nil, 0o444); err != nil {
			return err
		}
	}
	if err := h.mountPrivateDirs(); err != nil {
		return err
	}
	files := strings.NewReplacer(programs...).Replace(managerFiles)
	for _, file := range strings.Split(files, "\n-- ")[1:] {
		path, content, _ := strings.Cut(file, " --\n")
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, []byte(content+"\n"), 0o644); err != nil {
			return err
		}
	}
	if err := discardStderr(); err != nil {
		return err
	}
	return unix.Exec(programs[1], []string{"systemd", "--system", "--unit=sdme-manager.target", "--show-status=no",
		"--log-target=journal"}, []string{
		"container=sdme",
		"SYSTEMD_UNIT_PATH=" + systemUnits + ":/run/systemd/system.control:/run/systemd/transient:/run/systemd/system",
		"SYSTEMD_GENERATOR_PATH=/run/sdme/empty",
		"SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/run/sdme/empty",
		"SYSTEMD_DEFAULT_MOUNT_RATE_LIMIT_BURST=1000",
	})
}

func (h *Host) mountPrivateDirs() error {
	const (
		safe     = unix.MS_NOSUID | unix.MS_NODEV
		readOnly = unix.MS_BIND | unix.MS_REMOUNT | unix.MS_RDONLY | safe
	)
	var failure error
	mount := func(source, target, fstype string, flags uintptr, data string) {
		if _, err := os.Stat(target); err != nil && failure == nil {
			failure = os.MkdirAll(target, 0o755)
		}
		if failure == nil {
			if err := unix.Mount(source, target, fstype, flags, data); err != nil {
				failure = fmt.Errorf("mount %s: %w", target, err)
			}
		}
	}
	mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
	// The data directory may lie in /run, which is about to be covered.
	if failure == nil {
		failure = os.Chdir(h.file(""))
	}
	mount("proc", "/proc", "proc", safe|unix.MS_NOEXEC, "")
	mount("/proc/sys", "/proc/sys", "", unix.MS_BIND, "")
	mount("/proc/sys/net", "/proc/sys/net", "", unix.MS_BIND, "")
	mount("", "/proc/sys", "", readOnly, "")
	for failure == nil && unmount("/sys/fs/cgroup") == nil { // the kernel refuses cgroup2 on top of itself
	}
	mount("cgroup2", "/sys/fs/cgroup", "cgroup2", safe|unix.MS_NOEXEC, "")
	// A read-only /sys tells systemd that there is no udev to wait for.
	mount("", "/sys", "", readOnly, "")
	if _, err := os.Stat("/dev/console"); err == nil {
		mount(os.DevNull, "/dev/console", "", unix.MS_BIND, "")
	}
	mount("tmpfs", "/run", "tmpfs", safe, "mode=0755")
	// A user namespace may mount /proc only if a mount of it with nothing covered is visible
	// somewhere.
	mount("proc", "/run/sdme/proc", "proc", safe|unix.MS_NOEXEC, "")
	mount("tmpfs", "/etc/systemd", "tmpfs", safe, "mode=0755")
	mount("machine-id", "/etc/machine-id", "", unix.MS_BIND, "")
	mount("journal", "/run/log/journal", "", unix.MS_BIND, "")
	mount("units", systemUnits, "", unix.MS_BIND, "")
	mount("", "/", "", unix.MS_REC|unix.MS_SHARED, "")
	if failure != nil {
		return failure
	}
	return os.Chdir("/")
}
