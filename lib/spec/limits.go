package spec

import (
	"fmt"
	"strconv"

	"sdme/lib/size"
	"sdme/lib/state"
)

// minDisk is the smallest disk that a new container may have.
const minDisk = 32 * size.MiB

// Limits says how much a container may use. Zero means no limit.
type Limits struct {
	Memory    size.Bytes
	CPUs      CPUs
	CPUWeight int
	// Disk puts the upper layers on an image of this size.
	Disk size.Bytes
}

// CPUs is a number of CPUs, which need not be whole.
type CPUs float64

func (c CPUs) String() string { return strconv.FormatFloat(float64(c), 'f', -1, 64) }

// ParseCPUs reads a number such as 0.5.
func ParseCPUs(s string) (CPUs, error) {
	if n, err := strconv.ParseFloat(s, 64); err == nil && n >= 0.01 && n <= 1<<16 {
		return CPUs(n), nil
	}
	return 0, fmt.Errorf("%q is not a number of CPUs, such as 0.5 or 2", s)
}

func (l *Limits) fields() []state.Field {
	return []state.Field{
		state.Value("MEMORY", &l.Memory, size.Parse, size.Bytes.String),
		state.Value("CPUS", &l.CPUs, ParseCPUs, CPUs.String),
		state.Int("CPU_WEIGHT", &l.CPUWeight),
		state.Value("DISK", &l.Disk, size.Parse, size.Bytes.String),
	}
}

// Strings returns each limit as a user would type it, or an empty string if it is not set.
func (l *Limits) Strings() (memory, cpus, weight, disk string) {
	f := state.File{}
	f.Store(l.fields()...)
	return f["MEMORY"], f["CPUS"], f["CPU_WEIGHT"], f["DISK"]
}

func (l *Limits) Check() error {
	if l.Memory != 0 && l.Memory < 16*size.MiB {
		return fmt.Errorf("no systemd boots in %s of memory; give at least 16M", l.Memory.Human())
	} else if l.Disk != 0 && (l.Disk < minDisk || l.Disk >= 16*size.TiB) {
		return fmt.Errorf("a disk of %s is not from %s to below 16T", l.Disk.Human(), minDisk)
	} else if l.CPUWeight < 0 || l.CPUWeight > 10000 {
		return fmt.Errorf("the CPU weight %d is not from 1 to 10000", l.CPUWeight)
	}
	return nil
}
