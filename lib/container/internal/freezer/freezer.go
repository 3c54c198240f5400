// Package freezer pauses the processes of a cgroup.
package freezer

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// patience is how long a process may stay in the kernel before it counts as stuck.
const patience = 30 * time.Second

// Freeze returns once no process in a cgroup runs. They run again when thaw is called, or when this
// process ends in any way.
func Freeze(ctx context.Context, cgroup string) (thaw func(), err error) {
	control, err := os.OpenFile(filepath.Join(cgroup, "cgroup.freeze"), os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	defer control.Close()
	// The guard inherits this lock, so the guard of a killed command cannot thaw what the next has frozen.
	if err := unix.Flock(int(control.Fd()), unix.LOCK_EX); err != nil {
		return nil, os.NewSyscallError("flock", err)
	}
	if thaw, err = startGuard(control); err != nil {
		return nil, err
	}
	if _, err = control.WriteString("1"); err == nil {
		err = awaitFrozen(ctx, cgroup)
	}
	if err != nil {
		thaw()
		return nil, err
	}
	return thaw, nil
}

// startGuard starts a process that thaws the cgroup when its stdin is closed.
func startGuard(control *os.File) (thaw func(), err error) {
	guard := exec.Command("/bin/sh", "-c", `trap '' HUP INT TERM; read -r _; echo 0`)
	guard.Stdout, guard.Env, guard.Dir = control, []string{}, "/"
	guard.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	stdin, err := guard.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := guard.Start(); err != nil {
		return nil, err
	}
	return func() {
		stdin.Close()
		_ = guard.Wait() // it fails if the cgroup has been removed
	}, nil
}

func awaitFrozen(ctx context.Context, cgroup string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errors.New("a process is stuck in the kernel"))
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(500 * time.Microsecond) {
		events, err := os.ReadFile(filepath.Join(cgroup, "cgroup.events"))
		if err != nil || strings.Contains(string(events), "frozen 1") {
			return err
		}
	}
	return context.Cause(ctx)
}
