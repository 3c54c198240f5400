// Package host reaches the systemd that supervises containers: the machine's
// own, or else a private one, the embedded manager, which it starts on demand.
//
// Verbs stay where they were started. They reach into the embedded manager's
// namespaces through /proc/PID/root, which is all that Path adds.
package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// ErrDown means that the embedded manager is not running, and so no container is.
var ErrDown = errors.New("the embedded manager is not running")

const systemUnits = "/etc/systemd/system"

// Host is the supervisor of one data directory's containers.
type Host struct {
	// Embedded is true where PID 1 is not systemd.
	Embedded bool

	datadir string
	idle    time.Duration

	mu    sync.Mutex
	pid   int        // of the embedded manager, once found
	inUse *lock.Lock // keeps it from ending
	conn  *systemd.Conn
}

// New finds out which kind of host this is. It starts nothing.
func New(cfg *config.Config) *Host {
	comm, _ := os.ReadFile("/proc/1/comm") // unreadable counts as not systemd
	_, err := os.Stat("/run/systemd/system")
	booted := err == nil && strings.TrimSpace(string(comm)) == "systemd"
	return &Host{Embedded: !booted, datadir: cfg.Datadir, idle: cfg.ManagerIdleTimeout}
}

// Close lets go of the manager.
func (h *Host) Close() {
	if h.conn != nil {
		h.conn.Close()
	}
	h.inUse.Release()
	h.conn, h.inUse, h.pid = nil, nil, 0
}

func (h *Host) file(name string) string { return filepath.Join(h.datadir, "manager", name) }

// UnitDir is where the supervisor reads our units, whether or not it is running.
func (h *Host) UnitDir() string {
	if h.Embedded {
		return h.file("units")
	}
	return systemUnits
}

// JournalArgs points journalctl at some units in the supervisor's journal.
func (h *Host) JournalArgs(units ...string) (args []string) {
	if h.Embedded {
		args = []string{"--directory=" + h.file("journal")}
	}
	for _, unit := range units {
		args = append(args, "--unit="+unit)
	}
	return args
}

// PID is the process of the embedded manager, or 0.
func (h *Host) PID() int {
	if !h.Embedded {
		return 0
	}
	content, _ := os.ReadFile(h.file("pid")) // no file, no manager
	pid, _ := strconv.Atoi(strings.TrimSpace(string(content)))
	// PIDs are used again, but only our manager has our units in this place.
	if !sameFile(fmt.Sprintf("/proc/%d/root%s", pid, systemUnits), h.UnitDir()) {
		return 0
	}
	return pid
}

func sameFile(a, b string) bool {
	first, err1 := os.Stat(a)
	second, err2 := os.Stat(b)
	return err1 == nil && err2 == nil && os.SameFile(first, second)
}

// Attach makes Path valid until Close, or returns ErrDown.
func (h *Host) Attach(ctx context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.Embedded || h.pid != 0 {
		return nil
	}
	if h.PID() == 0 {
		return ErrDown
	}
	// On a full or read-only disk there is no lock, and stop must still work.
	h.inUse.Release()
	h.inUse, _ = datadir.Dir(h.datadir).Locks().Wait(ctx, datadir.LockHost, "use", lock.Shared)
	if h.pid = h.PID(); h.pid == 0 {
		return ErrDown
	}
	return ctx.Err()
}

// Path is how this process names a path of the supervisor's.
func (h *Host) Path(path string) string {
	if h.Embedded {
		return fmt.Sprintf("/proc/%d/root%s", h.pid, path)
	}
	return path
}

// Bus connects to the supervisor, or returns ErrDown.
func (h *Host) Bus(ctx context.Context) (*systemd.Conn, error) {
	if err := h.Attach(ctx); err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.conn != nil {
		return h.conn, nil
	}
	root, err := tree.OpenRoot(h.Path("/"))
	if err != nil {
		return nil, err
	}
	defer root.Close()
	const timeout = 10 * time.Second
	brief, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if h.conn, err = systemd.Dial(brief, root, 0); err != nil {
		return nil, fault.Errorf("cannot reach the host's systemd over D-Bus: %w", err).
			Hint("install the dbus package, and check: systemctl status dbus")
	}
	return h.conn, nil
}

// Up connects to the supervisor, and first starts it if need be.
func (h *Host) Up(ctx context.Context) (*systemd.Conn, error) {
	conn, err := h.Bus(ctx)
	if !errors.Is(err, ErrDown) {
		return conn, err
	}
	if err := h.startManager(ctx); err != nil {
		return nil, err
	}
	return h.Bus(ctx)
}

// Program finds a program that sdme relies on, or names the package that has it.
func Program(name, pkg string) (string, error) {
	if path, err := exec.LookPath(name); err == nil && filepath.IsAbs(path) {
		return path, nil
	}
	for _, dir := range []string{"/usr/sbin", "/usr/bin", "/sbin", "/bin", "/usr/lib/systemd", "/lib/systemd"} {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, nil
		}
	}
	return "", fault.Errorf("%s is not installed", name).Hint("install the %s package", pkg)
}
