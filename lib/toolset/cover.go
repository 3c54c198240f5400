//go:build cover

package toolset

import (
	"os"
	"syscall"
)

// In the build for make cover, every tool writes its counters to a fixed directory, because units
// and helper stages start with an empty environment. A tool inside a container cannot reach that
// directory, and its counters are lost.
func init() {
	const writable = 2
	for _, dir := range []string{"/dev/shm/sdme-cover", "/dev/shm", "/tmp"} {
		if syscall.Access(dir, writable) == nil {
			_ = os.Setenv("GOCOVERDIR", dir)
			return
		}
	}
}
