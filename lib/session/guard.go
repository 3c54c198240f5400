package session

import (
	"context"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"sdme/lib/container"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// guardStage is the name under which a tool runs again as a guard.
const guardStage = "sdme-session-guard"

// guard starts a process that stops the unit if this one is killed. systemd has
// no way to tie a unit to a client. Call dismiss when the unit is over.
func guard(leader *container.Leader, unit string) (dismiss func(), err error) {
	root, err := os.Open(leader.Root.Path())
	if err != nil {
		return nil, err
	}
	defer root.Close()
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{guardStage, unit, strconv.Itoa(leader.RootID)},
		ExtraFiles: []*os.File{root}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if _, err := cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}, nil
}

// standGuard waits for its stdin to close, which only the death of its parent does.
func standGuard(unit, rootID string) {
	_, _ = io.Copy(io.Discard, os.Stdin)
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	uid, _ := strconv.Atoi(rootID)
	if bus, err := systemd.Dial(ctx, tree.NewRoot(os.NewFile(3, "root")), uid); err == nil {
		_ = bus.Watch(unit).Stop(ctx) // there is nobody left to tell
	}
}
