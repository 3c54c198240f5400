package mount

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// NewTimeNamespace gives the processes that this thread starts an uptime of zero.
func NewTimeNamespace() error {
	if err := unix.Unshare(unix.CLONE_NEWTIME); err != nil {
		return err
	}
	// Offsets are relative to the initial time namespace, and this process may be in another.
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
		if err := unix.ClockGettime(map[string]int32{"monotonic": unix.CLOCK_MONOTONIC,
			"boottime": unix.CLOCK_BOOTTIME}[name], &now); err != nil {
			return err
		}
		offsets += fmt.Sprintf("%s %d %d\n", name, seconds-now.Sec, nanoseconds)
	}
	return os.WriteFile(path, []byte(offsets), 0)
}
