package bootable

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/distro"
)

// udevInstallers has, for each family, the commands that add udev.
var udevInstallers = map[string][]string{
	"debian": {"apt-get update", "apt-get install -y --no-install-recommends udev", "apt-get clean"},
	"fedora": {`dnf=$(command -v dnf || command -v microdnf || command -v yum) && $dnf install -y systemd-udev && ` +
		`$dnf clean all`},
	"suse": {"zypper --non-interactive install --no-recommends udev", "zypper clean --all"},
}

// ForVM returns the commands that prepare the tree in dir for a virtual machine, if policy (auto, yes
// or no) allows. Commands that the user has configured run even if the tree has udev.
func ForVM(ctx context.Context, env *cli.Env, dir, policy string, hasUdev bool) ([]string, error) {
	family := distro.Read(dir).Family()
	commands, configured := env.Config.Hook(family, "export_vm_prehook")
	switch {
	case policy == "no":
		return nil, nil
	case configured || hasUdev:
		return commands, nil
	case policy != "yes" && udevInstallers[family] != nil:
		if err := env.Confirm(ctx, "the tree has no udev, which a machine needs for its network; install it?",
			"--install-packages yes (or no)"); err != nil {
			return nil, err
		}
	}
	return udevInstallers[family], nil
}
