package layer

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/mount"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// notCloned are the mount points that a clone gets no overlay for. nspawn mounts the first few
// itself, and the rest hold the containers of other tools.
var notCloned = strings.Fields(`/proc /sys /dev /run /snap /var/lib/snapd/snap
	/var/lib/docker /var/lib/containers /var/lib/containerd /var/lib/kubelet /var/lib/machines
	/var/lib/incus /var/lib/lxd /var/lib/lxcfs`)

var temporaryDirs = []string{"/tmp", "/var/tmp"}

var virtualFilesystems = strings.Fields(`autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts
	devtmpfs efivarfs fusectl hugetlbfs mqueue nfsd nsfs proc pstore rpc_pipefs securityfs selinuxfs sysfs tracefs`)

// PrivatePaths lists every path at which the host has sdme's own data and settings. A clone sees
// none of them.
func PrivatePaths(cfg *config.Config, mounts mount.Table) (private []string) {
	for _, path := range []string{cfg.Datadir, config.DefaultDatadir, cfg.CacheDir, cfg.Path, config.DefaultPath} {
		if real, err := filepath.EvalSymlinks(path); err == nil && path != "" && !tree.Within(real, "/dev") {
			private = append(private, mounts.Aliases(real)...)
		}
	}
	return private
}

// Submounts chooses the host's mounts that a clone gets an overlay for. It skips those at or below
// the hidden paths, and warns about each one that the clone will lack, unless notes is nil.
func Submounts(mounts mount.Table, hidden []string, notes datadir.Notes) (points []string) {
	return submounts(mounts, slices.Concat(notCloned, temporaryDirs), hidden, notes)
}

// SubmountsOfTry is like Submounts, but also takes the host's temporary directories.
func SubmountsOfTry(mounts mount.Table, hidden []string, notes datadir.Notes) (points []string) {
	return submounts(mounts, slices.Clone(notCloned), hidden, notes)
}

func submounts(mounts mount.Table, skipped, hidden []string, notes datadir.Notes) (points []string) {
	for _, path := range hidden {
		if real, err := filepath.EvalSymlinks(path); err == nil {
			skipped = append(skipped, real)
		}
	}
	var snaps bool
	for _, m := range mounts {
		point, why := m.Mountpoint, ""
		within := func(dirs ...string) bool {
			return slices.ContainsFunc(dirs, func(dir string) bool { return tree.Within(point, dir) })
		}
		switch {
		case within("/snap", "/var/lib/snapd/snap"):
			snaps = true
		case within("/run/media") && point != "/run/media", point == "/var/tmp" && m.FSType != "tmpfs" &&
			within(skipped...):
			why = "that directory starts empty"
		case point == "/", within(skipped...):
		case m.FSType == "autofs":
			why = "it is mounted on demand, and is not mounted now"
		case slices.Contains(virtualFilesystems, m.FSType):
			why = "it is the kernel's " + m.FSType
		case slices.Contains([]string{"vfat", "msdos", "exfat", "fuse"}, m.FSType) || strings.HasPrefix(m.FSType,
			"fuse."):
			why = "overlayfs cannot use " + m.FSType
		default:
			if info, err := os.Stat(point); err != nil {
				why = errors.Unwrap(err).Error()
			} else if info.IsDir() {
				points = append(points, point)
			} else if !slices.Contains(app.SharedFiles, point) { // which the clone has its own of
				why = "it is a single file, so the clone has what is under it; -b passes it in"
			}
		}
		if why != "" && notes != nil {
			notes.Warnf("%s is left out of the clone: %s", text.Printable(point), why)
		}
	}
	if snaps && notes != nil {
		notes.Warnf("the host's snaps are left out of the clone")
	}
	return points
}
