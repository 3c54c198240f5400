package nspawn

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/app"
	"sdme/lib/network"
	"sdme/lib/pod"
	"sdme/lib/spec"
)

// idleUnits do nothing in a container, or do what a later unit does again. They are masked to
// shorten the boot.
var idleUnits = []string{
	"console-getty.service", "dev-hugepages.mount", "sys-fs-fuse-connections.mount", "systemd-remount-fs.service",
	"systemd-tmpfiles-setup-dev-early.service",
	// These would fail in a container that has the capabilities which they look for.
	"sys-kernel-config.mount", "sys-kernel-debug.mount", "sys-kernel-tracing.mount", "systemd-modules-load.service",
}

// NoPressureWatch keeps one of systemd's programs from watching for memory pressure. It could only give
// back a little memory. The watch takes a kernel thread, and up to 20 ms to end.
const NoPressureWatch = "MEMORY_PRESSURE_WATCH=/dev/null"

// DevicesDir is the directory, in a container's own, with the copies of its devices.
const DevicesDir = "devices"

func command(s *spec.Spec, at Site) []string {
	argv := []string{
		at.Nspawn, "--quiet", "--keep-unit", "--boot", "--notify-ready=yes", "--kill-signal=SIGRTMIN+4",
		"--settings=no", "--link-journal=no", "--resolv-conf=off",
		"--machine=" + s.Name, "--directory=" + at.Merged,
		// At its usual limit on mount events, systemd stalls for half of the boot.
		"--setenv=SYSTEMD_DEFAULT_MOUNT_RATE_LIMIT_BURST=1000",
	}
	if s.NoBoot {
		argv = append(slices.DeleteFunc(argv, func(flag string) bool { return flag == "--boot" }),
			"--rlimit=RLIMIT_NOFILE=1048576")
	}
	if s.Hostname != "" {
		argv = append(argv, "--hostname="+s.Hostname)
	}
	if s.MachineID != "" {
		argv = append(argv, "--uuid="+s.MachineID)
	}
	argv = append(argv, "--timezone=off") // nspawn would undo the user's choice at each start
	argv = slices.Concat(argv, networkFlags(s), securityFlags(s),
		runtimeFlags(s, filepath.Join(filepath.Dir(at.Merged), "runtime")))
	for _, bind := range WritableBinds(s, filepath.Dir(at.Merged)) {
		argv = append(argv, "--bind="+bind.Paths())
	}
	for _, bind := range at.Binds {
		flag := "--bind="
		if bind.ReadOnly {
			flag = "--bind-ro="
		}
		options := ""
		if at.Shifted[bind.Host] {
			options = ":idmap"
		}
		bind.Host = at.Inside(bind.Host)
		argv = append(argv, flag+bind.Paths()+options)
	}
	for i, device := range s.Devices {
		device.Host = filepath.Join(filepath.Dir(at.Merged), DevicesDir, strconv.Itoa(i))
		argv = append(argv, "--bind="+device.Paths())
	}
	if s.NoBoot {
		return append(argv, "--", app.Runtime+"/sdme-agent", "app", s.MainApp())
	}
	for _, variable := range s.Env {
		if !s.Run {
			argv = append(argv, "--setenv="+variable)
		}
	}
	argv = append(argv, "--setenv="+NoPressureWatch)
	masked := slices.Clone(idleUnits)
	if s.KeepTmp {
		argv, masked = append(argv, "--bind-ro=/dev/null:/run/tmpfiles.d/tmp.conf"), append(masked, "tmp.mount")
	}

	// The rest is for the container's systemd.
	argv = append(argv, "--", "systemd.show_status=error")
	if s.Try {
		argv, masked = append(argv, "systemd.unit=multi-user.target"), append(masked, s.Masked...)
	}
	if s.MasksAtBoot {
		masked = append(masked, s.Masked...)
	}
	if s.HasLink() {
		argv = append(argv, "systemd.wants=systemd-networkd.service")
	}
	if s.LogLevel != "" {
		argv = append(argv, "systemd.log_level="+s.LogLevel)
	}
	for _, unit := range masked {
		argv = append(argv, "systemd.mask="+unit)
	}
	return argv
}

func networkFlags(n *spec.Spec) (flags []string) {
	switch {
	case n.Zone != "":
		flags = []string{"--network-zone=" + strings.TrimPrefix(network.ZoneBridge(n.Zone), "vz-")}
	case n.Bridge != "":
		flags = []string{"--network-bridge=" + n.Bridge}
	case n.Veth:
		flags = []string{"--network-veth"}
	case n.HasGateway() && !n.Nested: // nspawn starts in a namespace that is connected already
		flags = []string{"--capability=CAP_NET_ADMIN"}
	case n.Private && n.Pod == "":
		flags = []string{"--private-network"}
	}
	for _, port := range n.TranslatedPorts() {
		flags = append(flags, "--port="+port.String())
	}
	return flags
}

func securityFlags(s *spec.Spec) (flags []string) {
	if ownership := "off"; s.Userns {
		if s.Chown {
			ownership = "chown"
		}
		flags = append(flags, "--private-users="+s.IDs.String(), "--private-users-ownership="+ownership)
	}
	if s.Nested {
		// These capabilities apply only within the container's own namespaces.
		flags = append(flags, "--capability=all", "--system-call-filter=@keyring bpf")
	}
	for flag, set := range map[string][]string{"--capability=": s.AddCaps, "--drop-capability=": s.ContainerDrops()} {
		if len(set) > 0 {
			flags = append(flags, flag+strings.Join(set, ","))
		}
	}
	slices.Sort(flags)
	if s.NoNewPrivileges {
		flags = append(flags, "--no-new-privileges=yes")
	}
	if s.ReadOnly {
		flags = append(flags, "--read-only")
	}
	for _, filter := range s.SyscallFilter {
		flags = append(flags, "--system-call-filter="+filter)
	}
	return flags
}

// runtimeFlags returns the flags that bind the runtime directory dir into the container. Its files
// already have the container's IDs.
func runtimeFlags(s *spec.Spec, dir string) (flags []string) {
	if s.NoBoot {
		return []string{"--bind-ro=" + spec.Bind{Host: dir, Container: app.Runtime}.Paths()}
	}
	flags = []string{"--tmpfs=/run/lock:mode=1777,size=5M"}
	binds := []spec.Bind{
		{Host: dir + "/generators", Container: "/run/systemd/system-generators"},
		{Host: dir + "/units", Container: "/run/systemd/system.attached"},
	}
	if len(s.AppNames()) > 0 {
		binds = append(binds, spec.Bind{Host: dir, Container: app.Runtime})
	}
	if s.Try {
		binds = append(binds, spec.Bind{Host: dir + "/control", Container: "/run/systemd/system.control"})
	}
	if s.CallerAccount != "" {
		binds = append(binds, spec.Bind{Host: dir + "/userdb", Container: spec.UserRecords})
	}
	if s.AppLeavesPod() {
		binds = append(binds, spec.Bind{Host: filepath.Dir(pod.Namespace(s.AppPod)), Container: app.PodDir})
	}
	if s.Userns { // nspawn 252 would create this directory as the host's root
		flags = append(flags, "--tmpfs=/run/systemd:mode=755,size=20%")
	}
	if s.HasLink() {
		binds = append(binds, spec.Bind{
			Host: dir + "/link", Container: "/run/systemd/network/80-container-host0.network.d",
		})
	}
	if s.HasLink() && s.Userns { // the same applies here
		flags = append(flags, "--tmpfs=/run/systemd/network:mode=755,size=1M")
	}
	for _, bind := range binds {
		flags = append(flags, "--bind-ro="+bind.Paths())
	}
	for _, volume := range s.Tmpfs {
		name, size, _ := strings.Cut(volume, ":")
		flags = append(flags, "--tmpfs="+app.Volumes+"/"+name+":mode=1777,size="+cmp.Or(size, "50%"))
	}
	return flags
}

// WritableBinds returns the directories that systemd may still write to on a read-only root. Without
// them logind fails, and the journal is lost at shutdown. Their sources are in dir.
func WritableBinds(s *spec.Spec, dir string) (binds []spec.Bind) {
	if s.ReadOnly {
		for i, path := range []string{"/var/lib/systemd", "/var/log/journal"} {
			binds = append(binds, spec.Bind{Host: filepath.Join(dir, fmt.Sprint("writable-", i)), Container: path})
		}
	}
	return binds
}
