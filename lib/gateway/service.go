package gateway

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/systemd"
)

// service returns the properties of the transient unit. It starts as root only to find its binary and
// open its files, and then becomes the user nobody.
func service(argv []string, sockets *os.File) []systemd.Property {
	type allowList struct {
		Allow bool
		Names []string
	}
	const capabilities = 1<<unix.CAP_SETUID | 1<<unix.CAP_SETGID | 1<<unix.CAP_SETPCAP | 1<<unix.CAP_DAC_READ_SEARCH
	const files = 1 << 17
	set := systemd.Set
	properties := []systemd.Property{
		set("Description", "sdme gateway"),
		set("ExecStartEx", []systemd.Command{{Path: argv[0], Argv: argv, Flags: []string{"no-env-expand"}}}),
		set("StandardInputFileDescriptor", systemd.Descriptor(sockets.Fd())),
		set("FileDescriptorStoreMax", uint32(1)),
		set("NotifyAccess", "main"),
		set("StandardOutput", "journal"),
		set("Slice", "system.slice"),
		set("CollectMode", "inactive-or-failed"),
		set("DefaultDependencies", false), // when the host shuts down, its container stops it
		set("Restart", "always"),
		set("RestartUSec", uint64(500_000)),
		set("StartLimitIntervalUSec", uint64(0)),
		set("TimeoutStopUSec", uint64(3_000_000)),
		set("LogLevelMax", int32(5)),
		set("LimitNOFILE", uint64(files)),
		set("TasksMax", uint64(512)),
		set("MemoryMax", uint64(1<<30)),
		set("CapabilityBoundingSet", uint64(capabilities)),
		set("ProtectSystem", "strict"),
		set("ProtectHome", "read-only"),
		set("DevicePolicy", "closed"),
		set("RestrictAddressFamilies", allowList{true, []string{"AF_UNIX", "AF_INET", "AF_INET6", "AF_NETLINK"}}),
		set("RestrictNamespaces", uint64(0)),
		set("SystemCallArchitectures", []string{"native"}),
		set("SystemCallFilter", allowList{false, strings.Fields("@clock @cpu-emulation @debug @keyring @module " +
			"@mount @obsolete @raw-io @reboot @swap bpf")}),
	}
	for _, name := range []string{"NoNewPrivileges", "MemoryDenyWriteExecute", "LockPersonality", "RestrictRealtime"} {
		properties = append(properties, set(name, true))
	}
	return properties
}
