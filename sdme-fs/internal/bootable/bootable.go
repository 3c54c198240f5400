// Package bootable makes a root filesystem boot as a container.
package bootable

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/config"
	"sdme/lib/distro"
	"sdme/lib/fault"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/disk"
)

// installers has, for each family, the commands that add systemd, D-Bus and login support.
var installers = map[string][]string{
	"debian": {
		"apt-get update",
		"apt-get install -y --no-install-recommends systemd systemd-sysv dbus libpam-systemd login " +
			"$(apt-cache show systemd-resolved >/dev/null 2>&1 && echo systemd-resolved)",
		"apt-get clean",
	},
	"fedora": {
		`dnf=$(command -v dnf || command -v microdnf || command -v yum) && $dnf install -y systemd systemd-pam dbus ` +
			`util-linux pam && ` +
			`{ $dnf install -y systemd-networkd systemd-resolved || true; } && $dnf clean all`,
	},
	"arch": {"pacman -Syu --noconfirm --needed systemd systemd-sysvcompat dbus util-linux pam"},
	"suse": {"zypper --non-interactive install --no-recommends systemd dbus-1 util-linux pam",
		// The package has had both names.
		"for p in systemd-networkd systemd-network; do zypper --non-interactive install --no-recommends $p && break; " +
			"done; true",
		"zypper clean --all"},
}

const login = "login support"

// missing lists what a tree lacks.
func missing(root *tree.Root) (lacks []string) {
	has := func(paths ...string) bool { return slices.ContainsFunc(paths, root.Exists) }
	// NixOS keeps everything in its store, and creates /etc when it boots.
	if has("/nix/store") && has("/sbin/init") {
		return nil
	}
	if !has("/usr/lib/systemd/systemd", "/lib/systemd/systemd") {
		lacks = append(lacks, "systemd")
	}
	if !has("/usr/bin/dbus-daemon", "/bin/dbus-daemon", "/usr/bin/dbus-broker") {
		lacks = append(lacks, "D-Bus")
	}
	if !has("/etc/pam.d/login", "/usr/lib/pam.d/login", "/usr/etc/pam.d/login") {
		lacks = append(lacks, login)
	}
	return lacks
}

// essential reports whether the tree lacks something that it cannot boot without.
func essential(lacks []string) bool { return len(lacks) > 0 && lacks[0] != login }

// Boots reports whether a tree has a systemd and a D-Bus that is not masked.
func Boots(root *tree.Root) bool {
	mask, _ := root.Readlink("/etc/systemd/system/dbus.service")
	return !essential(missing(root)) && mask != os.DevNull
}

// Recipe returns the commands that Make would run if the tree in dir lacked something.
func Recipe(cfg *config.Config, dir string) []string {
	family := distro.Read(dir).Family()
	if commands, configured := cfg.Hook(family, "import_prehook"); configured {
		return commands
	}
	return installers[family]
}

// Make installs what the tree in dir lacks, if policy (auto, yes or no) allows,
// and undoes what would break its boot. It reports whether it ran any command. Commands get the network's gateway,
// if it has one.
func Make(ctx context.Context, env *cli.Env, dir, policy string, network spec.Network) (installed bool, err error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return false, err
	}
	defer root.Close()
	if !slices.ContainsFunc([]string{"/usr", "/bin", "/sbin", "/nix"}, root.Exists) {
		return false, fault.Errorf("this is not a root filesystem: it has no /usr or /bin").
			Hint("import a distribution's root, or an image of one; for an app, add --oci-mode app")
	}
	lacks := missing(root)
	if essential(lacks) || len(lacks) > 0 && policy == "yes" {
		if err := install(ctx, env, dir, policy, lacks, network); err != nil {
			return false, err
		}
		installed, lacks = true, missing(root)
	}
	if essential(lacks) {
		return false, fault.Errorf("the tree still has no %s", text.And(lacks)).
			Hint("set the commands that add that: sdme config set distros.%s.import_prehook COMMAND",
				distro.Read(dir).Family())
	} else if len(lacks) > 0 {
		env.Warnf("the tree has no %s, so shells in it get no login session; --install-packages yes adds it", login)
	}
	return installed, adapt(root)
}

func install(ctx context.Context, env *cli.Env, dir, policy string, lacks []string, network spec.Network) error {
	release := distro.Read(dir)
	commands := Recipe(env.Config, dir)
	problem := fmt.Sprintf("the tree (%s) has no %s", release, text.And(lacks))
	switch {
	case len(commands) == 0 && !essential(lacks):
		return nil
	case len(commands) == 0:
		return fault.Errorf("%s, so it cannot boot, and sdme knows no way to add that", problem).
			Hint("run it as an app (--oci-mode app), use a distribution that has systemd (Debian, Ubuntu, Fedora, "+
				"Arch, openSUSE), or set the commands that add it: sdme config set distros.%s.import_prehook COMMAND",
				release.Family())
	case policy == "no":
		return fault.Errorf("%s, so it cannot boot", problem).Hint("let sdme add that: --install-packages yes")
	case policy != "yes":
		if err := env.Confirm(ctx, problem+"; install that?", "--install-packages yes"); err != nil {
			return err
		}
	}
	env.Notef("installing %s", text.And(lacks))
	return Run(ctx, env, dir, commands, network)
}

// deniesAll matches a policy-rc.d that has nothing but comments and "exit 101".
var deniesAll = regexp.MustCompile(`\A(\s*#.*\n)*\s*exit 101\s*\z`)

// adapt undoes the settings of an application image or a VM image that would break the boot of a
// container.
func adapt(root *tree.Root) (err error) {
	for unit := range strings.FieldsSeq("systemd-logind.service systemd-resolved.service systemd-networkd.service " +
		"systemd-networkd.socket " +
		"systemd-journald.service systemd-user-sessions.service dbus.service dbus.socket " +
		"dbus-org.freedesktop.login1.service") {
		if target, _ := root.Readlink("/etc/systemd/system/" + unit); target == os.DevNull {
			err = errors.Join(err, root.RemoveAll("/etc/systemd/system/"+unit))
		}
	}
	// Docker's images have this so that no package starts its service.
	if policy, _ := root.ReadFile("/usr/sbin/policy-rc.d", 64<<10); deniesAll.Match(policy) {
		err = errors.Join(err, root.RemoveAll("/usr/sbin/policy-rc.d"))
	}
	// cloud-init would spend minutes looking for a metadata service.
	if root.Exists("/etc/cloud/cloud.cfg") && !root.Exists("/etc/cloud/cloud-init.disabled") {
		err = errors.Join(err, root.WriteFile("/etc/cloud/cloud-init.disabled", nil, 0o644))
	}
	return errors.Join(err,
		commentOut(root, "/etc/fstab", func(f []string) bool {
			return disk.IsDevice(f[0]) || len(f) > 2 && f[2] == "swap"
		}),
		commentOut(root, "/etc/crypttab", func([]string) bool { return true }))
}

// commentOut disables the lines of a table that are about disks.
func commentOut(root *tree.Root, path string, aboutDisk func(fields []string) bool) error {
	content, err := root.ReadFile(path, 1<<20)
	if err != nil {
		return nil // then systemd cannot read it either
	}
	var out strings.Builder
	for line := range strings.Lines(string(content)) {
		if fields := strings.Fields(line); len(fields) > 0 && fields[0][0] != '#' && aboutDisk(fields) {
			out.WriteString("# a container has no disks: ")
		}
		out.WriteString(line)
	}
	if out.Len() == len(content) {
		return nil
	}
	return root.WriteFile(path, []byte(out.String()), 0o644)
}
