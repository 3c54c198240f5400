package container

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/user"

	"sdme/lib/config"
	"sdme/lib/mount"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// planClone chooses a host clone's submounts, and lists every path at which the
// host has sdme's own data and settings.
func (c *Container) planClone() (private []string, err error) {
	table, err := mount.Visible()
	if err != nil {
		return nil, err
	}
	private = c.store.privatePaths(table)
	// nspawn mounts the first of these itself. The rest are other tools' containers.
	skipped := []string{"/proc", "/sys", "/dev", "/run", "/tmp", "/var/tmp", "/snap", "/var/lib/snapd/snap"}
	skipped = append(skipped, private...)
	for _, dir := range c.OpaqueDirs {
		if real, err := filepath.EvalSymlinks(dir); err == nil {
			skipped = append(skipped, real)
		}
	}
	for _, tool := range []string{"docker", "containers", "containerd", "kubelet", "machines", "incus", "lxd", "lxcfs"} {
		skipped = append(skipped, "/var/lib/"+tool)
	}
	virtual := strings.Fields("autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs fusectl " +
		"hugetlbfs mqueue nfsd nsfs proc pstore rpc_pipefs securityfs selinuxfs sysfs tracefs")
	c.Submounts = nil
	for _, m := range table {
		point := m.Mountpoint
		switch {
		case point == "/", slices.Contains(virtual, m.FSType),
			slices.ContainsFunc(skipped, func(dir string) bool { return tree.Within(point, dir) }):
		case slices.Contains([]string{"vfat", "msdos", "exfat", "fuse"}, m.FSType) || strings.HasPrefix(m.FSType, "fuse."):
			c.store.Notes.Warnf("%s is left out of the clone: overlayfs cannot use %s", text.Printable(point), m.FSType)
		case isDir(point):
			c.Submounts = append(c.Submounts, point)
		}
	}
	return private, nil
}

// PrivatePaths lists every path at which the host has sdme's own data and settings. A clone sees
// none of them.
func (s *Store) PrivatePaths() ([]string, error) {
	table, err := mount.Visible()
	return s.privatePaths(table), err
}

func (s *Store) privatePaths(table mount.Table) (private []string) {
	cfg := s.Config
	for _, path := range []string{cfg.Datadir, config.DefaultDatadir, cfg.CacheDir, cfg.Path, config.DefaultPath} {
		if real, err := filepath.EvalSymlinks(path); err == nil && path != "" && !tree.Within(real, "/dev") {
			private = append(private, table.Aliases(real)...)
		}
	}
	return private
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// disownHost keeps a clone from seeing sdme's private paths, and from acting on
// what the host has set up for itself.
func (s *seeder) disownHost(private []string) {
	for _, path := range slices.Concat(private, startupDirs()) {
		if !s.hidden(path) && s.base.IsDir(path) && !slices.Contains(s.opaque, path) {
			s.hide(path)
		} else if !s.base.IsDir(path) && slices.Contains(private, path) {
			s.whiteout(path)
		}
	}
	for _, file := range []string{config.DefaultPath, "/etc/crypttab", "/etc/veritytab", "/etc/integritytab", "/etc/rc.local", "/etc/rc.d/rc.local"} {
		if file == config.DefaultPath || s.base.Exists(file) {
			s.whiteout(file)
		}
	}
	s.write("/etc/fstab", "# The host's filesystems are not for its clone to mount.\n", 0o644)
	if s.base.IsDir("/etc/cloud") {
		s.write("/etc/cloud/cloud-init.disabled", "", 0o644)
	}
	// Some distributions enable the bus in /etc, which the clone does not see.
	if target, err := s.base.Readlink(unitDir + "/dbus.service"); err == nil {
		s.symlink(target, unitDir+"/dbus.service")
		s.symlink("/usr/lib/systemd/system/dbus.socket", unitDir+"/sockets.target.wants/dbus.socket")
	}
}

// startupDirs lists where a host keeps what it starts, besides /etc/systemd/system.
func startupDirs() []string {
	dirs := []string{
		"/etc/systemd/system.control", "/etc/systemd/system.attached", "/etc/systemd/network",
		"/etc/containers/systemd", "/etc/netplan", "/var/lib/systemd/linger",
	}
	for _, level := range "S12345" {
		dirs = append(dirs, fmt.Sprintf("/etc/rc%c.d", level))
	}
	// A login starts the user's own manager, and with it what they have enabled.
	users, _ := user.ParsePasswdFile("/etc/passwd") // no users, no services
	for _, u := range users {
		if u.Uid == 0 || u.Uid >= 1000 && u.Uid < 65534 {
			for _, target := range []string{"default", "timers", "sockets", "paths"} {
				dirs = append(dirs, filepath.Join("/", u.Home, ".config/systemd/user", target+".target.wants"))
			}
		}
	}
	return dirs
}
