// Package seed writes what a new container's upper layers start with: its identity, its masks, and
// the marks that hide parts of the base. It also lists the edits that take that identity out again.
package seed

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/container/internal/private"
	"sdme/lib/layer"
	"sdme/lib/netfiles"
	"sdme/lib/spec"
)

// Write creates the container's upper layers in dir, and returns the files that it wrote. hidden is
// what a clone must not see of the host.
func Write(overlays layer.Stack, dir string, hidden private.Set) ([]string, error) {
	c := overlays.Spec
	s := newSeeder(overlays.Base(), overlays.System(dir))
	if s.base == nil {
		return nil, s.err
	}
	defer s.base.Close()
	s.visible = slices.Concat(c.Shown, hidden.Homes)
	for _, path := range c.OpaqueDirs {
		s.hide(path)
	}
	if c.Chown {
		s.hide("/dev") // copying these up needs mknod, which the unit does not allow
	}
	if c.IsClone() {
		s.hideSet(hidden)
		s.hidePrivate(hidden.Own)
	}
	if c.IsClone() && c.Sandbox {
		s.replaceAccounts()
	}
	s.markUpdated(c.IsClone())
	if !c.Try { // a try keeps all these files, and its boot is held back from outside its layers
		if c.IsClone() {
			s.hideHostSetup()
		}
		for _, unit := range c.Masked {
			if c.MasksAtBoot {
				break
			}
			s.symlink(os.DevNull, filepath.Join(unitDir, unit))
		}
	}
	if c.NoBoot {
		s.dir("/usr") // nspawn refuses a tree without it
	}
	if c.Sudoer != 0 && !c.Sandbox && s.base.IsDir(filepath.Dir(sudoRule)) { // a sandbox has rules of its own
		s.write(sudoRule, fmt.Sprintf("Defaults:#%d !authenticate\n#%[1]d ALL=(ALL:ALL) NOPASSWD: ALL\n", c.Sudoer),
			0o440)
	}
	if c.CallerAccount != "" && !c.Try && !s.readsUserRecords() {
		s.addCaller(c)
	}
	if !c.IsClone() {
		s.openShadow()
	}
	s.write("/etc/hostname", c.OwnHostname()+"\n", 0o644)
	s.write("/etc/machine-id", c.MachineID+"\n", 0o444)
	if _, err := s.base.Lstat("/var/lib/dbus/machine-id"); err == nil {
		s.symlink("/etc/machine-id", "/var/lib/dbus/machine-id")
	}
	s.write("/etc/hosts", s.hosts(c, hidden), 0o644)
	s.write("/etc/resolv.conf", netfiles.ResolvHeader, 0o644)
	// With this directory the journal is kept, and can be read after a stop.
	s.dir(s.resolve("/var/log/journal"))
	s.seedApps(c, overlays.Apps(dir))
	return s.written, s.err
}

// sudoRule has a name that sorts last, because the last rule that matches wins.
const sudoRule = "/etc/sudoers.d/zzz-sdme-try"

const shadow = "/etc/shadow"

// openShadow lets root read a shadow file that has mode 0, as Fedora's has, without CAP_DAC_OVERRIDE.
// Ubuntu's AppArmor profile for unix_chkpwd also applies in containers, and denies that capability.
func (s *seeder) openShadow() {
	if st, err := s.base.Lstat(shadow); err == nil && st.Mode == unix.S_IFREG {
		s.copyFile(shadow, nil)
		s.try(os.Chmod(filepath.Join(s.dir(s.resolve("/etc")), "shadow"), 0o400))
	}
}

// readsUserRecords reports whether the base's libc finds the users in /run/userdb.
func (s *seeder) readsUserRecords() bool {
	modules, _ := filepath.Glob("/usr/lib*/libnss_systemd.so.2") // the patterns are valid
	multiarch, _ := filepath.Glob("/usr/lib/*/libnss_systemd.so.2")
	return len(modules)+len(multiarch) > 0 &&
		regexp.MustCompile(`(?m)^passwd:[^#\n]*\bsystemd\b`).MatchString(s.read("/etc/nsswitch.conf"))
}

// addCaller adds the user from a directory service who makes the clone, and their groups, to its files.
func (s *seeder) addCaller(c *spec.Spec) {
	name, _, _ := strings.Cut(c.CallerAccount, ":")
	add := func(file, lines string) {
		s.copyFile(file, func(content string) string {
			if c.Sandbox {
				content = withoutPasswords(content)
			}
			return strings.TrimSuffix(content, "\n") + "\n" + lines + "\n"
		})
	}
	add("/etc/passwd", c.CallerAccount)
	add("/etc/group", strings.Join(c.CallerGroups, "\n"))
	add(shadow, name+":*:::::::")
}

// hosts returns the container's /etc/hosts. A gateway knows a connection's name only if it has resolved
// that itself, so the host's entries are left to it. A try keeps those whose address it may reach anyway.
func (s *seeder) hosts(c *spec.Spec, hidden private.Set) string {
	base := s.read("/etc/hosts")
	if slices.Contains(hidden.Files, "/etc/hosts") {
		base = ""
	}
	hosts := netfiles.Hosts(base, c.OwnNames(), c.Workload.Hosts...)
	if !c.HasGateway() || !c.IsClone() {
		return hosts
	}
	return netfiles.LeaveToGateway(hosts, func(line string, address netip.Addr) bool {
		return !slices.Contains(c.Workload.Hosts, line) && (!c.Try || !c.Rules().AllowsSomePort(address))
	})
}

// seedApps creates the apps' upper layers and their mount points.
func (s *seeder) seedApps(c *spec.Spec, apps []layer.Layer) {
	for _, folder := range c.Workload.Folders {
		if upper := s.dir(app.Volumes + "/" + folder); s.err == nil {
			s.try(os.Chmod(upper, 0o777))
		}
	}
	for i, l := range apps {
		s.dir(l.Point)
		a, in := c.Workload.Apps[i], newSeeder(l.Lower, []layer.Layer{{Point: "/", Lower: l.Lower, Dir: l.Dir}})
		if in.base != nil {
			if !a.RunsSteps() { // a build leaves nothing of ours in its image
				in.seedApp(a)
			}
			in.base.Close()
		}
		s.try(in.err)
	}
}

func (s *seeder) seedApp(a app.App) {
	if !s.base.Exists("/tmp") {
		s.try(os.Chmod(s.dir(s.resolve("/tmp")), 0o777|os.ModeSticky))
	}
	dirs := slices.Concat([]string{"/proc", "/sys", "/dev", a.Dir}, a.Volumes)
	for _, m := range a.Mounts {
		if m.SubPath != "" || m.File { // the agent creates this one, once it knows whether it is a file
			dirs = slices.DeleteFunc(dirs, func(dir string) bool { return dir == m.Target })
		}
	}
	for _, path := range dirs {
		if !s.base.Exists(path) {
			s.dir(s.resolve(path))
		}
	}
	for _, path := range app.SharedFiles {
		if _, err := s.base.Readlink(path); err == nil || !s.base.Exists(path) {
			s.write(path, "", 0o644)
		}
	}
}

// markUpdated tells the first boot not to rebuild caches and system users, if the tree's package
// manager has already done so. A package manager runs ldconfig last, so the age of that cache is the
// evidence.
func (s *seeder) markUpdated(isHost bool) {
	usr, err := s.base.Stat("/usr")
	if err != nil || !isHost && !s.cachesAreCurrent() {
		return
	}
	for _, stamp := range []string{"/etc/.updated", "/var/.updated"} {
		s.write(stamp, fmt.Sprintf("TIMESTAMP_NSEC=%d\n", usr.Mtim.Nano()), 0o644)
	}
}

func (s *seeder) cachesAreCurrent() bool {
	cache, err := s.base.Stat("/etc/ld.so.cache")
	if err != nil || !s.base.Exists("/var/lib/systemd/catalog/database") {
		return false
	}
	sources := []string{"/usr/lib", "/usr/lib64", "/usr/local/lib", "/usr/lib/x86_64-linux-gnu",
		"/usr/lib/aarch64-linux-gnu"}
	for _, dir := range []string{"/usr/lib/sysusers.d", "/usr/local/lib/sysusers.d", "/etc/sysusers.d",
		"/etc/ld.so.conf.d"} {
		names, _ := s.base.ReadDir(dir) // a missing directory counts as empty
		for _, name := range append(names, ".") {
			sources = append(sources, filepath.Join(dir, name))
		}
	}
	for _, source := range sources {
		if st, err := s.base.Stat(source); err == nil && st.Mtim.Nano() > cache.Mtim.Nano() {
			return false
		}
	}
	return true
}
