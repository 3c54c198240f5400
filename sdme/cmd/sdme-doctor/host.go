package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/idmap"
	"sdme/lib/mount"
	"sdme/lib/network"
	"sdme/lib/qemu"
	"sdme/lib/size"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/toolset"
	"sdme/lib/tree"
)

// read returns a file's content. It returns an empty string for a missing file, which every check
// treats as "no".
func read(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}

func versionOf(ctx context.Context, program string) string {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	out, _ := exec.CommandContext(ctx, program, "--version").Output() // one that fails has none
	return append(strings.Fields(string(out)), "unknown", "unknown")[1]
}

// reportError turns one of sdme's errors, with its hint, into a finding.
func (e *exam) reportError(name, status string, err error) {
	hint, _ := fault.Explain(err)
	e.report(name, status, hint, "%v", err)
}

func (e *exam) systemd(ctx context.Context) {
	const oldest = 252
	for _, need := range [][3]string{{"systemd", "systemd", "systemd"},
		{"nspawn", "systemd-nspawn", "systemd-container"}} {
		path, err := host.Program(need[1], need[2])
		if err != nil {
			e.reportError(need[0], fail, err)
			continue
		}
		var version int
		if _, _ = fmt.Sscanf(versionOf(ctx, path), "%d", &version); version < oldest {
			e.report(need[0], fail, "upgrade the package "+need[2], "version %d is older than %d", version, oldest)
		} else {
			e.report(need[0], ok, "", "version %d", version)
		}
	}
	var err error
	detail := "PID 1 is systemd"
	if e.Host.Embedded {
		detail = "PID 1 is not systemd, so the embedded manager runs containers"
		_, err = host.Program("dbus-daemon", "dbus")
	} else {
		_, err = e.Host.Bus(ctx)
	}
	if err != nil {
		e.reportError("supervisor", fail, err)
	} else {
		e.report("supervisor", ok, "", "%s", detail)
	}
}

func (e *exam) cgroups(context.Context) {
	const toV2 = "boot with systemd.unified_cgroup_hierarchy=1 cgroup_no_v1=all"
	var fs unix.Statfs_t
	unified := unix.Statfs("/sys/fs/cgroup", &fs) == nil && fs.Type == unix.CGROUP2_SUPER_MAGIC
	if !unified && (!e.Host.Embedded || !strings.Contains(read("/proc/filesystems"), "cgroup2")) {
		e.report("cgroups", fail, toV2, "/sys/fs/cgroup is not cgroup v2")
		return
	}
	have := strings.Fields(read("/sys/fs/cgroup/cgroup.controllers"))
	if missing := slices.DeleteFunc([]string{"cpu", "memory", "pids"},
		func(c string) bool { return slices.Contains(have, c) }); len(missing) > 0 {
		e.report("cgroups", warn, toV2+" cgroup_enable=memory",
			"cgroup v2 has no controller for %s, so those limits are not enforced", text.And(missing))
	} else {
		e.report("cgroups", ok, "", "v2, with cpu, memory and pids")
	}
}

func (e *exam) network(ctx context.Context) {
	running := read("/run/systemd/netif/state") != ""
	claim := network.ForeignClaim(network.NetworkdDirs()...)
	switch _, err := host.Program("systemd-networkd", "systemd-networkd"); {
	case err != nil:
		e.reportError("networkd", warn, fmt.Errorf("%w, so there are no veths or zones", err))
	case !e.Host.Embedded && slices.ContainsFunc([]string{"/etc", "/run"}, func(dir string) bool {
		target, _ := os.Readlink(dir + "/systemd/system/systemd-networkd.service")
		return target == os.DevNull
	}):
		e.report("networkd", warn, "systemctl unmask systemd-networkd", "it is masked, so there are no veths or zones")
	case !e.Host.Embedded && !running && claim != "":
		e.report("networkd", warn, "remove that file, or run: systemctl enable --now systemd-networkd",
			"sdme will not start it for veths and zones, since with %s it would take over other links", claim)
	default:
		e.report("networkd", ok, "", "it runs, or is started when a veth or zone needs it")
	}
	if problem, fix, _ := strings.Cut(network.FirewallProblem(ctx), "; "); problem != "" {
		e.report("firewall", warn, fix, "%s", problem)
	} else {
		e.report("firewall", ok, "", "no policy drops forwarding")
	}
}

func (e *exam) securityModules(context.Context) {
	if err := container.CheckProfile(spec.DefaultProfile); err != nil {
		e.reportError("apparmor", warn, fmt.Errorf("%w, so --strict does not start", err))
	} else {
		e.report("apparmor", ok, "", "%s is loaded", spec.DefaultProfile)
	}
	mounter, _ := toolset.Find("mount") // another check reports that it is missing
	switch label, _ := tree.Xattr(mounter, "security.selinux"); {
	case read("/sys/fs/selinux/enforce") != "1":
		e.report("selinux", ok, "", "not enforcing")
	case strings.Contains(label, ":sdme_exec_t:"):
		e.report("selinux", ok, "", "enforcing, with sdme's policy module")
	default:
		e.report("selinux", warn, "semodule -i sdme.cil, from /usr/share/selinux/packages or the source's packaging/; "+
			"then: restorecon "+filepath.Dir(mounter)+"/sdme-*",
			"it is enforcing, and sdme-mount lacks the label of sdme's policy module, so containers may not boot")
	}
}

func (e *exam) programs(context.Context) {
	machine, found := qemu.Native(), len(e.findings)
	for _, need := range [][3]string{
		{"journalctl", "systemd", "logs"}, {"nsenter", "util-linux", "join, when a container's bus is dead"},
		{"nft", "nftables", "checking the firewall"},
		{"mkfs.ext4", "e2fsprogs", "--disk and raw exports"}, {"mksquashfs", "squashfs-tools", "packing"},
		{"sfdisk", "fdisk", "export --vm"},
		{machine.Program, machine.Package, "vm run"},
	} {
		if _, err := host.Program(need[0], need[1]); err != nil {
			e.reportError("programs", warn, fmt.Errorf("%w; it is for %s", err, need[2]))
		}
	}
	if len(e.findings) == found {
		e.report("programs", ok, "", "all optional ones are there")
	}
}

func (e *exam) storage(context.Context) {
	const move = "choose another place: sdme config set datadir PATH"
	dir := e.Config.Datadir
	var fs unix.Statfs_t
	for unix.Statfs(dir, &fs) != nil && dir != "/" { // it is made on first use
		dir = filepath.Dir(dir)
	}
	var kernel unix.Utsname
	_ = unix.Uname(&kernel) // it cannot fail
	switch unfit, _ := mount.UnfitForUpper(dir); {
	case !strings.Contains(read("/proc/filesystems"), "overlay") &&
		!strings.Contains(read("/lib/modules/"+unix.ByteSliceToString(kernel.Release[:])+"/modules.dep"),
			"/overlay.ko"):
		e.report("overlayfs", fail, "boot a kernel that has it", "this kernel has no overlayfs")
	case unfit != "":
		e.report("overlayfs", fail, "mount ext4, XFS or Btrfs there, or "+move,
			"%s is on %s, which cannot hold a writable layer", e.Config.Datadir, unfit)
	case fs.Flags&unix.ST_RDONLY != 0:
		e.report("overlayfs", fail, "make it writable, or "+move, "%s is read-only", e.Config.Datadir)
	default:
		e.report("overlayfs", ok, "", "%s can hold writable layers", e.Config.Datadir)
	}
	if err := (idmap.Range{Base: idmap.Block, Count: idmap.Block}).CanShift(dir); err != nil {
		e.report("idmapping", warn, "use Linux 5.19 or newer, with the data directory on ext4, XFS or Btrfs",
			"%v, so --userns copies every file", err)
	} else {
		e.report("idmapping", ok, "", "--userns copies nothing")
	}
	free := size.Bytes(fs.Bavail) * size.Bytes(fs.Bsize)
	switch fix := "free some with sdme prune, or " + move; {
	case fs.Files > 0 && fs.Ffree < 1000:
		e.report("space", fail, fix, "only %d inodes are free", fs.Ffree)
	case free < size.GiB:
		e.report("space", map[bool]string{true: fail, false: warn}[free < 32*size.MiB], fix, "only %s is free",
			free.Human())
	default:
		e.report("space", ok, "", "%s is free", free.Human())
	}
}
