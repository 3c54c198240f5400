package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/name"
	"sdme/lib/tree"
)

// keep runs as the embedded manager's parent, outside its namespaces. It creates the manager's cgroup,
// starts the manager, stops it when it is idle, and cleans up. It closes its stderr to tell the verb
// that started it that the manager is up.
func (h *Host) keep() error {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM, unix.SIGINT)
	defer stop()
	kept, err := datadir.Dir(h.datadir).Locks().Wait(ctx, datadir.LockHost, "keeper", lock.Exclusive)
	if err != nil {
		return err
	}
	defer kept.Release()
	if err := h.cleanUp(ctx); err != nil {
		return err
	}
	err = h.runManager(ctx)
	return errors.Join(err, h.cleanUp(context.WithoutCancel(ctx)))
}

func (h *Host) runManager(ctx context.Context) error {
	cgroups, err := openCgroups()
	if err != nil {
		return err
	}
	defer cgroups.Close()
	if err := cgroups.MkdirAll(h.cgroup()); err != nil {
		return err
	}
	// If this fails, each start warns about the limits that need the controller.
	for _, controller := range []string{"+cpu", "+memory", "+pids"} {
		_ = os.WriteFile(cgroups.Path()+"/cgroup.subtree_control", []byte(controller), 0)
	}
	cgroup, err := cgroups.Open(h.cgroup(), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer cgroup.Close()

	manager := h.stage(initStage)
	manager.Stderr = os.Stderr
	manager.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWCGROUP | unix.CLONE_NEWUTS,
		UseCgroupFD: true,
		CgroupFD:    int(cgroup.Fd()),
	}
	if err := manager.Start(); err != nil {
		return fmt.Errorf("make namespaces: %w", err)
	}
	ctx, ended := context.WithCancelCause(ctx)
	reaped := make(chan struct{})
	go func() {
		ended(fmt.Errorf("systemd ended: %w", manager.Wait()))
		close(reaped)
	}()
	defer func() {
		_ = manager.Process.Kill() // it may have ended already
		<-reaped
		h.inUse.Release()
	}()

	h.pid = manager.Process.Pid
	if err := h.awaitBus(ctx); err != nil {
		return err
	}
	if err := os.WriteFile(h.file("pid"), []byte(strconv.Itoa(h.pid)+"\n"), 0o600); err != nil {
		return err
	}
	if err := discardStderr(); err != nil {
		return err
	}
	h.inUse = h.awaitIdle(ctx, cgroups)
	return nil
}

// discardStderr points stderr at /dev/null.
func discardStderr() error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	return os.NewSyscallError("dup", unix.Dup3(int(null.Fd()), 2, 0))
}

func (h *Host) awaitBus(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, time.Minute, errors.New("systemd was not ready after a minute"))
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		// Until its units are in place, the manager's /run is still the machine's.
		if !sameFile(h.Path(systemUnits), h.UnitDir()) {
			continue
		}
		if conn, err := h.Bus(ctx); err == nil {
			if state, _ := conn.SystemState(ctx); state == "running" || state == "degraded" {
				return conn.Close()
			}
		}
	}
	return context.Cause(ctx)
}

// awaitIdle returns once no container has run, and no verb has used the manager, for the idle time. It
// returns a lock that keeps new verbs from using the manager.
func (h *Host) awaitIdle(ctx context.Context, cgroups *tree.Root) *lock.Lock {
	tick := time.NewTicker(min(time.Second, h.idle/4))
	defer tick.Stop()
	for busy := time.Now(); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		if _, err := os.Stat(h.UnitDir()); err != nil {
			return nil // the data directory is gone, and with it every way to reach the manager
		}
		unused, err := datadir.Dir(h.datadir).Locks().Try(datadir.LockHost, "use", lock.Exclusive)
		events, _ := cgroups.ReadFile(h.cgroup()+"/machine.slice/cgroup.events", 4096) // a missing file counts as empty
		if err != nil || h.Pinned() || strings.Contains(string(events), "populated 1") {
			busy = time.Now()
		} else if time.Since(busy) >= h.idle {
			return unused
		}
		unused.Release()
	}
}

// cgroup names the manager's cgroup after its data directory.
func (h *Host) cgroup() string {
	return fmt.Sprintf("sdme-%.6x", name.Hash(h.datadir))
}

// openCgroups opens the root of cgroup v2. It prefers an existing mount, because a new mount resets
// the options of the whole hierarchy.
func openCgroups() (*tree.Root, error) {
	table, err := mount.Visible()
	if err != nil {
		return nil, err
	}
	for _, m := range table {
		if m.FSType == "cgroup2" && m.Root == "/" && strings.HasPrefix(m.Options, "rw") {
			return tree.OpenRoot(m.Mountpoint)
		}
	}
	var root *tree.Root
	err = mount.Privately(func() error {
		if err := unix.Mount("cgroup2", "/sys/fs/cgroup", "cgroup2", 0, ""); err != nil {
			return os.NewSyscallError("mount cgroup2", err)
		}
		root, err = tree.OpenRoot("/sys/fs/cgroup")
		return err
	})
	return root, err
}

// cleanUp removes what a manager that has ended leaves: its PID file and cgroups.
func (h *Host) cleanUp(ctx context.Context) error {
	cgroups, err := openCgroups()
	if err != nil {
		return err
	}
	defer cgroups.Close()
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for {
		err := removeCgroup(filepath.Join(cgroups.Path(), h.cgroup()))
		if err == nil {
			return tree.RemoveAll(h.file("pid"))
		} else if ctx.Err() != nil {
			return err
		}
		time.Sleep(5 * time.Millisecond) // its last processes are still exiting
	}
}

func removeCgroup(dir string) error {
	entries, err := os.ReadDir(dir)
	if tree.Absent(err) {
		return nil
	}
	for _, entry := range entries {
		if entry.IsDir() {
			err = errors.Join(err, removeCgroup(filepath.Join(dir, entry.Name())))
		}
	}
	return errors.Join(err, os.Remove(dir))
}
