package container

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/pod"
)

// Launch turns this process into nspawn, in the namespaces that nspawn has no
// flags for: a time namespace, and the pod's network. The latter could not be
// entered from within a user namespace.
func (c *Container) Launch(argv []string) error {
	var namespaces []string
	if c.Pod != "" {
		namespaces = []string{pod.Namespace(c.Pod)}
	}
	return mount.InNamespaces(namespaces, func() error {
		if err := startClocks(); err != nil && !errors.Is(err, unix.EINVAL) { // the kernel may have no time namespaces
			c.store.Notes.Warnf("the container has the host's uptime: %v", err)
		}
		return os.NewSyscallError("run "+argv[0], unix.Exec(argv[0], argv, os.Environ()))
	})
}

// startClocks gives what this thread starts an uptime of zero.
func startClocks() error {
	if err := unix.Unshare(unix.CLONE_NEWTIME); err != nil {
		return err
	}
	// Offsets count from the first namespace, and we may be in another.
	path := fmt.Sprintf("/proc/%d/timens_offsets", unix.Gettid())
	inherited, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var offsets string
	for line := range strings.Lines(string(inherited)) {
		var name string
		var seconds, nanoseconds int64
		var now unix.Timespec
		if _, err := fmt.Sscan(line, &name, &seconds, &nanoseconds); err != nil {
			return err
		}
		if err := unix.ClockGettime(map[string]int32{"monotonic": unix.CLOCK_MONOTONIC, "boottime": unix.CLOCK_BOOTTIME}[name], &now); err != nil {
			return err
		}
		offsets += fmt.Sprintf("%s %d %d\n", name, seconds-now.Sec, nanoseconds)
	}
	return os.WriteFile(path, []byte(offsets), 0)
}
