package testhost

import (
	"os"
	"strings"
)

// Variant names the kind of host that make matrix asks for. It is empty for the usual ones.
func Variant() string { return os.Getenv("SDME_TEST_VARIANT") }

// coreTools are what the scripts of make matrix need on their host.
const coreTools = bootable + " tmux jq attr acl libcap2-bin patch busybox e2fsprogs socat"

func init() {
	switch Variant() {
	case "forky":
		hostTree.Name, hostTree.Packages = "host-forky", coreTools
		guestTrees[0].Name = "debian-forky"
	case "btrfs", "xfs", "rpm", "pacman":
		hostTree.Name, hostTree.Packages = "host-matrix",
			coreTools+" btrfs-progs xfsprogs rpm pacman-package-manager zstd"
	case "selinux":
		vmTree.Name = "vm-selinux"
		vmTree.Packages = strings.Replace(vmTree.Packages, "apparmor", "selinux-policy-default policycoreutils jq", 1)
		vmTree.Hooks = append(vmTree.Hooks,
			`chroot "$1" useradd --create-home --shell /bin/bash --groups users tester`,
			`chroot "$1" setfiles -F -e /proc -e /sys -e /dev /etc/selinux/default/contexts/files/file_contexts /`)
	}
}

// kernelArguments are the variant's additions to the VM's command line.
func kernelArguments() string {
	if Variant() == "selinux" {
		return " security=selinux enforcing=0" // its script turns that on, once the tests' own files have labels
	}
	return ""
}
