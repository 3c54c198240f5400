package private

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/user"

	"sdme/lib/account"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// systemDirs hold the files of many users, or the system's own.
var systemDirs = strings.Fields(`/ /bin /boot /dev /etc /home /lib /media /mnt /opt /proc /run /sbin /srv /sys /tmp
	/usr /usr/bin /usr/lib /usr/local /usr/sbin
	/var /var/backups /var/cache /var/lib /var/log /var/mail /var/spool /var/tmp`)

// Homes lists the home directories of root and of the host's people, and all directories in /home.
func Homes(mounts mount.Table) (homes []string) {
	candidates, _ := filepath.Glob("/home/*") // the pattern is valid
	candidates = append(candidates, "/root")
	users, _ := user.ParsePasswdFile("/etc/passwd") // a missing file counts as empty
	for _, u := range users {
		if u.Uid == 0 || u.Uid >= 1000 && u.Uid != 65534 {
			candidates = append(candidates, u.Home)
		}
	}
	if caller, ok := account.Caller(); ok { // who may come from a directory service
		candidates = append(candidates, caller.Home)
	}
	for _, home := range candidates {
		if real, err := filepath.EvalSymlinks(home); err == nil && filepath.IsAbs(real) && isDir(real) &&
			!slices.Contains(systemDirs, real) {
			homes = append(homes, mounts.Aliases(real)...)
		}
	}
	slices.Sort(homes)
	return slices.Compact(homes)
}

// WhyNotShown says why a sandbox does not show a working directory with all that is in it. It is empty if
// it does.
func WhyNotShown(dir string, mounts mount.Table) string {
	switch {
	case slices.ContainsFunc(Homes(mounts), func(home string) bool { return tree.Within(home, dir) }):
		return "is a home directory, or has one below it"
	case slices.Contains(systemDirs, dir) || withinAny(dir, append([]string{"/etc"}, kernelDirs...)):
		return "is one of the system's"
	}
	return ""
}
