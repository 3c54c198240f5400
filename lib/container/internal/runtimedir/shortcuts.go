package runtimedir

import (
	"bytes"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"sdme/lib/container/internal/nspawn"
	"sdme/lib/tree"
)

// shortcuts are what a boot and a shutdown leave out. Each is taken only if the container's files show that
// it changes nothing. They are in a directory that /etc/systemd/system overrides.
type shortcuts struct {
	// masks are links to /dev/null. One in a .wants directory leaves its unit free to be started.
	masks []string
	files map[string]string
}

// journalOnDisk makes journald write to /var from its start, so there is nothing to flush. It does that
// if this file exists, and it prints nothing.
const journalOnDisk = `[Service]
StandardOutput=file:/run/systemd/journal/flushed
StandardError=null
`

// ownMounts are the units of what nspawn mounts for sdme. They go away with the container.
var ownMounts = []string{"run-systemd", `run-systemd-system\x2dgenerators`, "run-systemd-system.attached",
	"run-systemd-system.control"}

// temporaryMount replaces the unit of a tmpfs that nspawn has mounted, which needs no unmounting either.
const temporaryMount = `[Unit]
DefaultDependencies=no

[Mount]
What=tmpfs
Where=%s
Type=tmpfs
Options=mode=1777,nosuid,nodev
`

func findShortcuts(root *tree.Root) shortcuts {
	const journald = "/units/systemd-journald.service.d"
	s := shortcuts{files: map[string]string{
		// This would only forbid logins while the container shuts down.
		"/units/systemd-user-sessions.service.d/00-sdme.conf": "[Service]\nExecStop=\n",
		"/units/tmp.mount":      fmt.Sprintf(temporaryMount, "/tmp"),
		"/units/run-lock.mount": fmt.Sprintf(temporaryMount, "/run/lock"),
	}}
	s.files[journald+"/00-sdme.conf"] = "[Service]\nEnvironment=" + nspawn.NoPressureWatch + "\n"
	// These show requests for passwords on a console. Each takes one of the host's inotify instances.
	s.masks = []string{"/units/sysinit.target.wants/systemd-ask-password-console.path",
		"/units/multi-user.target.wants/systemd-ask-password-wall.path"}
	for _, unit := range ownMounts {
		s.files["/units/"+unit+".mount.d/00-sdme.conf"] = "[Unit]\nDefaultDependencies=no\n"
	}
	// The first login starts logind. Only it starts the services of lingering users.
	if lingering, _ := root.ReadDir("/var/lib/systemd/linger"); len(lingering) == 0 {
		s.masks = append(s.masks, "/units/multi-user.target.wants/systemd-logind.service")
	}
	if !mayMountVar(root) {
		s.masks = append(s.masks, "/units/sysinit.target.wants/systemd-journal-flush.service")
		s.files[journald+"/00-sdme-on-disk.conf"] = journalOnDisk
		s.overlapServices(root)
	}
	if !createsInDev(root) {
		s.masks = append(s.masks, "/units/sysinit.target.wants/systemd-tmpfiles-setup-dev.service")
	}
	for generator, inputs := range map[string][]string{
		"rc-local":      {"/etc/rc.local", "/etc/rc.d/rc.local", "/etc/init.d/boot.local"},
		"system-update": {"/system-update", "/etc/system-update"},
		"ssh":           {"/usr/sbin/sshd", "/usr/bin/sshd", "/usr/local/sbin/sshd", "/nix"},
	} {
		if !slices.ContainsFunc(inputs, func(path string) bool { _, err := root.Lstat(path); return err == nil }) {
			s.masks = append(s.masks, "/generators/systemd-"+generator+"-generator")
		}
	}
	return s
}

// early lets a unit start beside the rest of the boot.
const early = `[Unit]
DefaultDependencies=no
After=local-fs.target systemd-sysusers.service
Conflicts=shutdown.target
Before=shutdown.target
`

// overlapServices lets journald, systemd-tmpfiles and the bus start at the same time.
func (s *shortcuts) overlapServices(root *tree.Root) {
	const tmpfiles = "systemd-tmpfiles-setup.service"
	if slices.ContainsFunc([]string{"/etc/systemd/system/" + tmpfiles, "/etc/systemd/system/" + tmpfiles + ".d",
		"/usr/local/lib/systemd/system"}, root.Exists) {
		return
	}
	if bus, _ := root.ReadFile("/usr/lib/systemd/system/dbus.service", 64<<10); !bytes.Contains(bus,
		[]byte("DefaultDependencies")) { // dbus-broker starts early by itself
		s.files["/units/dbus.service.d/00-sdme.conf"], s.files["/units/dbus.socket.d/00-sdme.conf"] = early, early
	}
	// A drop-in cannot remove an ordering, so this replaces the unit. tmpfiles only gives the journal's files
	// their group, which those that are made later inherit.
	unit, _ := root.ReadFile("/usr/lib/systemd/system/"+tmpfiles, 64<<10) // without it, there is nothing to change
	const command = "systemd-tmpfiles --create --remove --boot "
	if !bytes.Contains(unit, []byte(command)) {
		return
	}
	s.files["/units/"+tmpfiles] = strings.NewReplacer(" systemd-journald.service", "",
		command, command+"--exclude-prefix=/run/nologin ").Replace(string(unit))
	// With no /run/nologin, this has nothing to remove.
	s.masks = append(s.masks, "/units/multi-user.target.wants/systemd-user-sessions.service")
}

// mayMountVar reports whether the boot may mount something on the journal's directory, or above it.
func mayMountVar(root *tree.Root) bool {
	fstab, _ := root.ReadFile("/etc/fstab", 1<<20) // a missing file counts as empty
	units, _ := root.ReadDir("/etc/systemd/system")
	return strings.Contains(string(fstab), "/var") || slices.ContainsFunc(units, func(unit string) bool {
		return strings.HasPrefix(unit, "var") && strings.HasSuffix(unit, ".mount")
	})
}

// createsInDev reports whether a rule of systemd-tmpfiles does more under /dev than set permissions, which
// nspawn has done.
func createsInDev(root *tree.Root) bool {
	rule := regexp.MustCompile(`(?m)^\s*[^#zZ\s]\S*\s+["']?/dev`)
	for _, dir := range []string{"/etc/tmpfiles.d", "/usr/local/lib/tmpfiles.d", "/usr/lib/tmpfiles.d"} {
		names, _ := root.ReadDir(dir) // a missing directory has no rules
		for _, name := range names {
			rules, _ := root.ReadFile(filepath.Join(dir, name), 1<<20) // a masked file has none either
			if strings.Contains(string(rules), "/dev") && (dir == "/etc/tmpfiles.d" || rule.Match(rules)) {
				return true
			}
		}
	}
	return false
}
