// Package host reaches the systemd that supervises containers. That is the machine's own or, if there
// is none, a private one that this package starts on demand: the embedded manager.
//
// Verbs do not enter the embedded manager's namespaces. They reach its files through /proc/PID/root,
// which is the prefix that Path adds.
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

// Host is the service manager of one data directory's containers.
type Host struct {
	// Embedded is true where PID 1 is not systemd.
	Embedded bool

	datadir string
	idle    time.Duration

	mu    sync.Mutex
	pid   int        // of the embedded manager, once found
	inUse *lock.Lock // this lock keeps the embedded manager from exiting
	conn  *systemd.Conn
}

// New finds out which kind of host this is. It starts nothing.
func New(cfg *config.Config) *Host {
	comm, _ := os.ReadFile("/proc/1/comm") // unreadable counts as not systemd
	_, err := os.Stat("/run/systemd/system")
	booted := err == nil && strings.TrimSpace(string(comm)) == "systemd"
	return &Host{Embedded: !booted, datadir: cfg.Datadir, idle: cfg.ManagerIdleTimeout}
}

// Close disconnects from the service manager, and allows an embedded one to exit when it is idle.
func (h *Host) Close() {
	if h.conn != nil {
		h.conn.Close()
	}
	h.inUse.Release()
	h.conn, h.inUse, h.pid = nil, nil, 0
}

func (h *Host) file(name string) string { return filepath.Join(h.datadir, "manager", name) }

// UnitDir is where the service manager reads our units, whether or not it is running.
func (h *Host) UnitDir() string {
	if h.Embedded {
		return h.file("units")
	}
	return systemUnits
}

// JournalArgs points journalctl at some units in the service manager's journal.
func (h *Host) JournalArgs(units ...string) (args []string) {
	if h.Embedded {
		args = []string{"--directory=" + h.file("journal")}
	}
	for _, unit := range units {
		args = append(args, "--unit="+unit)
	}
	return args
}

// PID returns the process ID of the embedded manager, or 0 if it is not running.
func (h *Host) PID() int {
	if !h.Embedded {
		return 0
	}
	content, _ := os.ReadFile(h.file("pid")) // a missing file counts as empty
	pid, _ := strconv.Atoi(strings.TrimSpace(string(content)))
	// A PID can be reused, but only the embedded manager has this unit directory mounted there.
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

// Attach keeps the embedded manager running, and Path valid, until Close. It returns ErrDown if the
// manager is not running.
func (h *Host) Attach(ctx context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.Embedded || h.pid != 0 {
		return nil
	}
	if h.PID() == 0 {
		return ErrDown
	}
	// On a full or read-only disk the lock cannot be taken, and stop must still work.
	h.inUse.Release()
	h.inUse, _ = datadir.Dir(h.datadir).Locks().Wait(ctx, datadir.LockHost, "use", lock.Shared)
	if h.pid = h.PID(); h.pid == 0 {
		return ErrDown
	}
	return ctx.Err()
}

// Path returns the path by which this process reaches a path of the service manager.
func (h *Host) Path(path string) string {
	if h.Embedded {
		return fmt.Sprintf("/proc/%d/root%s", h.pid, path)
	}
	return path
}

// Bus connects to the service manager, or returns ErrDown.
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

// Up connects to the service manager, and first starts it if necessary.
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

// Program finds an executable that sdme relies on. If it is missing, the error names its package.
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
