package seed

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/moby/sys/user"

	"sdme/lib/config"
)

// hidePrivate keeps a clone from seeing sdme's data and settings.
func (s *seeder) hidePrivate(private []string) {
	for _, path := range private {
		if s.base.IsDir(path) {
			s.hideOnce(path)
		} else {
			s.whiteout(path)
		}
	}
	s.whiteout(config.DefaultPath)
}

func (s *seeder) hideOnce(dir string) {
	if !s.hidden(dir) && !slices.Contains(s.opaque, dir) {
		s.hide(dir)
	}
}

// hideHostSetup keeps a clone from acting on what the host has set up for itself.
func (s *seeder) hideHostSetup() {
	for _, path := range startupDirs() {
		if s.base.IsDir(path) {
			s.hideOnce(path)
		}
	}
	for _, file := range []string{
		"/etc/crypttab", "/etc/veritytab", "/etc/integritytab", "/etc/rc.local", "/etc/rc.d/rc.local",
	} {
		if s.base.Exists(file) {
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
	// A login starts the user's own service manager, and with it the units that they have enabled.
	users, _ := user.ParsePasswdFile("/etc/passwd") // a missing file counts as empty
	for _, u := range users {
		if u.Uid == 0 || u.Uid >= 1000 && u.Uid < 65534 {
			for _, target := range []string{"default", "timers", "sockets", "paths"} {
				dirs = append(dirs, filepath.Join("/", u.Home, ".config/systemd/user", target+".target.wants"))
			}
		}
	}
	return dirs
}
