package runtimedir

import (
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/mount"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// idleGenerators act on disks, firmware, consoles or a kernel's command line, which a container does
// not have. They are masked to shorten the boot.
var idleGenerators = []string{"getty", "gpt-auto", "hibernate-resume", "import", "run", "tpm2", "bless-boot",
	"cryptsetup", "integritysetup", "veritysetup"}

// hostGenerators turn the host's own setup into units. A try has those files, so these are masked.
var hostGenerators = strings.Fields(`systemd-fstab-generator systemd-sysv-generator systemd-rc-local-generator
	systemd-ssh-generator systemd-system-update-generator systemd-crontab-generator netplan podman-system-generator
	cloud-init-generator snapd-generator zram-generator nfs-server-generator rpc-pipefs-generator zfs-mount-generator`)

// hostUnits are not wanted through a link in /etc, but would still act on what the host has set up.
// user@.service starts the services of lingering users.
var hostUnits = []string{"user@.service", "systemd-tmpfiles-clean.timer"}

// tmpfilesOfTry keeps the boot of a try from deleting or repairing the host's files, which would then
// count as the command's changes. It only fills the directories that start empty.
const tmpfilesOfTry = `[Service]
ExecStart=
ExecStart=systemd-tmpfiles --create --boot --prefix=/run --prefix=/var/log --exclude-prefix=/run/nologin
`

// masks adds to the paths in the runtime directory that are links to /dev/null.
func masks(c *spec.Spec, paths []string) ([]string, error) {
	for _, generator := range idleGenerators {
		paths = append(paths, "/generators/systemd-"+generator+"-generator")
	}
	if c.Try {
		// The embedded manager has mounted its own units over /etc/systemd. The clone sees what is under those.
		etc, err := mount.CloneOne("/etc")
		if err != nil {
			return nil, err
		}
		defer etc.Close()
		paths = append(paths, masksOfTry("/etc")...)
		paths = append(paths, masksOfTry(tree.FDPath(etc))...)
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}

// masksOfTry holds back all that a system with this /etc would start. A link to /dev/null in a .wants
// directory cancels the dependency of that name, and leaves the unit free to be started.
func masksOfTry(etc string) (paths []string) {
	find := func(pattern string) []string {
		found, _ := filepath.Glob(pattern) // the patterns are valid
		return found
	}
	generators := slices.Concat(hostGenerators, find(etc+"/systemd/system-generators/*"),
		find("/usr/local/lib/systemd/system-generators/*"))
	for _, generator := range generators {
		paths = append(paths, "/generators/"+filepath.Base(generator))
	}
	for _, unit := range hostUnits {
		paths = append(paths, "/control/"+unit)
	}
	for _, dir := range []string{etc + "/systemd/system", etc + "/systemd/system.attached"} {
		for _, pattern := range []string{"*.wants/*", "*.requires/*", "*.upholds/*", "*.target.d/*.conf"} {
			for _, link := range find(filepath.Join(dir, pattern)) {
				if name := filepath.Base(link); !strings.HasPrefix(name, "dbus.") && name != "dbus-broker.service" {
					paths = append(paths, filepath.Join("/control", filepath.Base(filepath.Dir(link)), name))
				}
			}
		}
	}
	return paths
}
