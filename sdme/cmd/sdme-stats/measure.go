package main

import (
	"context"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unicode"

	"sdme/lib/container"
)

// sample is what a container has used up to one moment. Sizes are in bytes.
type sample struct {
	Name        string  `json:"name"`
	CPUPercent  float64 `json:"cpu_percent"`
	CPUSeconds  float64 `json:"cpu_seconds"`
	Memory      int64   `json:"memory"`
	MemoryLimit *int64  `json:"memory_limit"`
	Tasks       int64   `json:"tasks"`
	DiskRead    int64   `json:"disk_read"`
	DiskWritten int64   `json:"disk_written"`
	Received    *int64  `json:"network_received"`
	Sent        *int64  `json:"network_sent"`

	taken time.Time
}

func (s *sample) compareWith(earlier []sample) {
	for _, e := range earlier {
		if e.Name == s.Name && s.CPUSeconds > e.CPUSeconds {
			s.CPUPercent = math.Round(1000*(s.CPUSeconds-e.CPUSeconds)/s.taken.Sub(e.taken).Seconds()) / 10
		}
	}
}

func read(path string) string {
	content, _ := os.ReadFile(path) // a process may have ended, and a controller may be missing
	return string(content)
}

// total adds up the numbers that follow each occurrence of a key, as in "key 1", "key: 1" or "key=1".
func total(content, key string) (sum int64) {
	words := strings.FieldsFunc(content, func(r rune) bool { return unicode.IsSpace(r) || r == ':' || r == '=' })
	for i := 1; i < len(words); i++ {
		if words[i-1] == key {
			n, _ := strconv.ParseInt(words[i], 10, 64)
			sum += n
		}
	}
	return sum
}

// measure reads the cgroup of the container's unit. Where that lacks a controller, it adds up the
// processes that are alive instead.
func measure(ctx context.Context, c *container.Container) (sample, error) {
	leader, err := c.Leader(ctx)
	if err != nil {
		return sample{}, err
	}
	defer leader.Close()
	cgroup := leader.UnitCgroup()
	s := sample{Name: c.Name, taken: time.Now(), CPUSeconds: float64(total(read(cgroup+"/cpu.stat"),
		"usage_usec")) / 1e6}
	var threads, pids []string
	_ = filepath.WalkDir(cgroup, func(dir string, entry fs.DirEntry, err error) error { // cgroups come and go
		if err == nil && entry.IsDir() {
			threads = append(threads, strings.Fields(read(dir+"/cgroup.threads"))...)
			pids = append(pids, strings.Fields(read(dir+"/cgroup.procs"))...)
		}
		return nil
	})
	ofProcesses := func(file, key string) (sum int64) {
		for _, pid := range pids {
			sum += total(read("/proc/"+pid+"/"+file), key)
		}
		return sum
	}
	s.Tasks = int64(len(threads))
	if current := read(cgroup + "/memory.current"); current != "" { // as in Docker, idle cache does not count
		s.Memory = total("current "+current, "current") - total(read(cgroup+"/memory.stat"), "inactive_file")
	} else {
		s.Memory = ofProcesses("smaps_rollup", "Pss") << 10
	}
	if c.Memory != 0 {
		s.MemoryLimit = new(int64(c.Memory))
	}
	if io := read(cgroup + "/io.stat"); io != "" {
		s.DiskRead, s.DiskWritten = total(io, "rbytes"), total(io, "wbytes")
	} else {
		s.DiskRead, s.DiskWritten = ofProcesses("io", "read_bytes"), ofProcesses("io", "write_bytes")
	}
	if !c.SharesHostNetwork() {
		received, sent := traffic(read(leader.Path("net/dev")))
		s.Received, s.Sent = &received, &sent
	}
	return s, nil
}

// traffic adds up /proc/net/dev, without the loopback.
func traffic(devices string) (received, sent int64) {
	for line := range strings.Lines(devices) {
		name, counters, _ := strings.Cut(line, ":")
		if fields := strings.Fields(counters); len(fields) >= 16 && strings.TrimSpace(name) != "lo" {
			in, _ := strconv.ParseInt(fields[0], 10, 64)
			out, _ := strconv.ParseInt(fields[8], 10, 64)
			received, sent = received+in, sent+out
		}
	}
	return received, sent
}
