// Package pid1 reaches into a running container through its first process.
package pid1

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// ErrNotRunning is wrapped by the error for a container with no PID 1.
var ErrNotRunning = errors.New("not running")

// Leader is the PID 1 of a running container. It holds the process's directory in /proc open, so it
// never refers to a later process with the same PID.
type Leader struct {
	// Root is the container's root as its processes see it.
	Root *tree.Root
	// RootID is the host's ID for the container's root user and group.
	RootID int

	proc          *os.File
	unit, cgroups string
}

// Find finds a running container's PID 1.
func Find(ctx context.Context, h *host.Host, name string) (*Leader, error) {
	notRunning := fault.Errorf("%q is %w", name, ErrNotRunning).Hint("start it: sdme start %s", name)
	machine, ok := h.Machine(ctx, name)
	if !ok {
		return nil, notRunning
	}
	proc, err := os.Open(h.Path(fmt.Sprintf("/proc/%d", machine.Leader)))
	if err != nil {
		return nil, notRunning
	}
	l := &Leader{proc: proc, unit: "/sdme@" + name + ".service/", cgroups: h.Path("/sys/fs/cgroup")}
	// Until nspawn has moved into the container, that process's root is the host's.
	inUnit := strings.Contains(l.read("cgroup"), l.unit)
	if comm := l.read("comm"); inUnit && comm != "" && !strings.HasPrefix(comm, "systemd-nspawn") &&
		!strings.HasPrefix(comm, "(sd-") {
		if _, err = fmt.Sscan(l.read("uid_map"), new(int), &l.RootID); err == nil {
			l.Root, _ = tree.OpenRoot(l.Path("root")) // it has just ended
		}
	}
	if l.Root == nil {
		proc.Close()
		return nil, notRunning
	}
	return l, nil
}

// Close releases the leader.
func (l *Leader) Close() {
	l.Root.Close()
	l.proc.Close()
}

// Path names a file in the leader's directory in /proc.
func (l *Leader) Path(name string) string { return tree.FDPath(l.proc) + "/" + name }

func (l *Leader) read(name string) string {
	fd, err := unix.Openat(int(l.proc.Fd()), name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "" // it has ended
	}
	defer unix.Close(fd)
	var content strings.Builder
	for buffer := make([]byte, 1024); ; {
		n, _ := unix.Read(fd, buffer)
		if n <= 0 {
			return content.String()
		}
		content.Write(buffer[:n])
	}
}

// Field returns a line of /proc/PID/status, such as CapBnd.
func (l *Leader) Field(name string) string {
	for line := range strings.Lines(l.read("status")) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Dial connects to the container's system bus.
func (l *Leader) Dial(ctx context.Context) (*systemd.Conn, error) {
	return systemd.Dial(ctx, l.Root, l.RootID)
}

// SystemState returns the state of the container's systemd, such as running or degraded.
func (l *Leader) SystemState(ctx context.Context) (string, error) {
	return systemd.AskState(ctx, l.Root, l.RootID)
}

// Signal sends a signal to the leader. It is not an error if the leader has just ended.
func (l *Leader) Signal(signal unix.Signal) error {
	if err := unix.PidfdSendSignal(int(l.proc.Fd()), signal, nil, 0); err != unix.ESRCH {
		return os.NewSyscallError("signal the container", err)
	}
	return nil
}

// Kill ends every process of the container. The death of PID 1 would do that too, but only after the
// kernel has slowly closed its files.
func (l *Leader) Kill() error {
	unit := l.UnitCgroup()
	if err := l.Signal(unix.SIGKILL); err != nil || unit == "" {
		return err
	}
	if f, err := os.OpenFile(unit+"payload/cgroup.kill", os.O_WRONLY, 0); err == nil { // it came with Linux 5.14
		_, _ = f.WriteString("1") // they end in any case
		f.Close()
	}
	return nil
}

// Handles reports whether the leader handles or blocks a signal. The kernel discards any other signal
// that is sent to a PID 1.
func (l *Leader) Handles(signal unix.Signal) bool {
	for _, field := range []string{"SigBlk", "SigCgt"} {
		if mask, err := strconv.ParseUint(l.Field(field), 16, 64); err == nil && mask&(1<<(signal-1)) != 0 {
			return true
		}
	}
	return false
}

// Cgroup opens the cgroup that the leader is in.
func (l *Leader) Cgroup() (*os.File, error) {
	if l.cgroupDir() == "" {
		return nil, ErrNotRunning
	}
	return os.Open(l.cgroupDir())
}

// UnitCgroup is the directory of the cgroup that has the whole container. It is empty if that has ended.
func (l *Leader) UnitCgroup() string {
	if before, _, found := strings.Cut(l.cgroupDir(), l.unit); found {
		return before + l.unit
	}
	return ""
}

func (l *Leader) cgroupDir() string {
	// The path is relative to our cgroup namespace, whose root need not be the
	// service manager's. From the slice on, it is the same in both.
	_, path, _ := strings.Cut(l.read("cgroup"), "0::")
	path, _, _ = strings.Cut(path, "\n")
	slice := strings.LastIndex(path[:max(strings.Index(path, l.unit), 0)], "/machine.slice")
	if slice < 0 {
		return ""
	}
	return l.cgroups + path[slice:]
}

// With calls fn with a running container's leader.
func With(ctx context.Context, h *host.Host, name string, fn func(*Leader) error) error {
	leader, err := Find(ctx, h, name)
	if err != nil {
		return err
	}
	defer leader.Close()
	return fn(leader)
}
