// Package caps names the Linux capabilities, and drops them.
package caps

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/text"
)

func named(list string) []string { return strings.Fields(strings.ReplaceAll(" "+list, " ", " CAP_")) }

// All lists every capability, by number.
func All() []string {
	return named("CHOWN DAC_OVERRIDE DAC_READ_SEARCH FOWNER FSETID KILL SETGID SETUID SETPCAP LINUX_IMMUTABLE " +
		"NET_BIND_SERVICE " +
		"NET_BROADCAST NET_ADMIN NET_RAW IPC_LOCK IPC_OWNER SYS_MODULE SYS_RAWIO SYS_CHROOT SYS_PTRACE SYS_PACCT " +
		"SYS_ADMIN SYS_BOOT " +
		"SYS_NICE SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG MKNOD LEASE AUDIT_WRITE AUDIT_CONTROL SETFCAP MAC_OVERRIDE " +
		"MAC_ADMIN SYSLOG " +
		"WAKE_ALARM BLOCK_SUSPEND AUDIT_READ PERFMON BPF CHECKPOINT_RESTORE")
}

// Minimal is Docker's default set without NET_RAW.
func Minimal() []string {
	return named("AUDIT_WRITE CHOWN DAC_OVERRIDE FOWNER FSETID KILL MKNOD NET_BIND_SERVICE SETFCAP SETGID SETPCAP " +
		"SETUID SYS_CHROOT")
}

// Name checks a capability, in any letter case and with or without CAP_, and returns its full name.
func Name(s string) (string, error) {
	name := "CAP_" + strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(s)), "CAP_")
	if slices.Contains(All(), name) {
		return name, nil
	} else if near := text.Nearest(name, All()); near != "" {
		return "", fmt.Errorf("%q is not a capability; did you mean %s?", s, near)
	}
	return "", fmt.Errorf("%q is not a capability; man 7 capabilities lists them", s)
}

// Without returns the capabilities of set that are in none of the other sets.
func Without(set []string, others ...[]string) []string {
	dropped := slices.Concat(others...)
	return slices.DeleteFunc(slices.Clone(set), func(name string) bool { return slices.Contains(dropped, name) })
}

// ClearInheritable empties the calling thread's inheritable set. Root gets those
// capabilities back at exec, whatever the bounding set says.
func ClearInheritable() error {
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Inheritable, sets[1].Inheritable = 0, 0
	return unix.Capset(&header, &sets[0])
}
