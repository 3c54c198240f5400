package host

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/txn"
)

// A tool runs itself again under these names to become the embedded manager.
const (
	keeperStage = "sdme-manager-keeper"
	initStage   = "sdme-manager-init"
)

// pinFile, in the manager's own /run, keeps it from ending when idle.
const pinFile = "/run/sdme/pinned"

// RunStage runs a stage of the embedded manager and exits, if this process was started as one.
// Otherwise it returns.
func RunStage() {
	stage := map[string]func(*Host) error{keeperStage: (*Host).keep, initStage: (*Host).becomeInit}[os.Args[0]]
	if stage == nil || len(os.Args) != 3 {
		return
	}
	idle, err := time.ParseDuration(os.Args[2])
	if err == nil {
		unix.Umask(0o022)
		err = stage(&Host{Embedded: true, datadir: os.Args[1], idle: idle})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func (h *Host) stage(name string) *exec.Cmd {
	return &exec.Cmd{
		Path: "/proc/self/exe",
		Args: []string{name, h.datadir, h.idle.String()},
		Env:  []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"},
		Dir:  "/",
	}
}

// startManager starts the keeper, and returns when it has the manager's bus up.
func (h *Host) startManager(ctx context.Context) error {
	if _, err := findPrograms(); err != nil {
		return err
	}
	locks := datadir.Dir(h.datadir).Locks()
	starting, err := locks.Wait(ctx, datadir.LockHost, "start", lock.Exclusive)
	if err != nil {
		return err
	}
	defer starting.Release()
	if h.PID() != 0 {
		return nil
	}
	if err := h.prepareDirectory(); err != nil {
		return err
	}
	report, reporter, err := os.Pipe()
	if err != nil {
		return err
	}
	defer report.Close()
	keeper := h.stage(keeperStage)
	keeper.Stderr = reporter
	keeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	// The keeper must not inherit what our caller left open, such as a pipe that it waits on.
	_ = unix.CloseRange(3, ^uint(0), unix.CLOSE_RANGE_CLOEXEC) // older kernels lack it
	err = keeper.Start()
	reporter.Close()
	if err != nil {
		return err
	}
	stderr, err := io.ReadAll(report)
	if err != nil || h.PID() == 0 {
		_ = keeper.Wait() // its stderr says more
		return fault.Errorf("PID 1 is not systemd here, and the embedded manager did not start: %s",
			strings.TrimSpace(string(stderr))).
			Hint("it needs cgroup v2 and the right to make namespaces; in Docker, use --privileged")
	}
	return keeper.Process.Release()
}

func (h *Host) prepareDirectory() error {
	for _, dir := range []string{"units", "journal"} {
		if err := os.MkdirAll(h.file(dir), 0o700); err != nil {
			return err
		}
	}
	if _, err := os.Stat(h.file("machine-id")); err == nil {
		return nil
	}
	return txn.WriteFile(h.file("machine-id"), []byte(NewMachineID()+"\n"), 0o444)
}

// NewMachineID returns a random version 4 UUID in the form of /etc/machine-id.
func NewMachineID() string {
	var id [16]byte
	_, _ = rand.Read(id[:]) // it never fails
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return fmt.Sprintf("%x", id)
}

// Pin keeps the embedded manager running while it is idle.
func (h *Host) Pin() error { return os.WriteFile(h.Path(pinFile), nil, 0o644) }

// Pinned reports whether Pin was called since the manager started.
func (h *Host) Pinned() bool {
	_, err := os.Stat(h.Path(pinFile))
	return err == nil
}

// Down ends the embedded manager with all that runs under it, and waits for
// the keeper to have cleared up.
func (h *Host) Down(ctx context.Context) error {
	h.Close()
	if pid := h.PID(); pid != 0 {
		if err := unix.Kill(pid, unix.SIGKILL); err != nil && !errors.Is(err, unix.ESRCH) {
			return os.NewSyscallError("kill", err)
		}
	}
	if _, err := os.Stat(h.file("pid")); err != nil {
		return nil
	}
	kept, err := datadir.Dir(h.datadir).Locks().Wait(ctx, datadir.LockHost, "keeper", lock.Exclusive)
	if err != nil {
		return err
	}
	defer kept.Release()
	return h.cleanUp(ctx)
}
