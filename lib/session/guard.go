package session

import (
	"context"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"sdme/lib/pid1"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// guardStage is the argument with which a tool runs again, to stop its unit.
const guardStage = "--sdme-guard-stage"

// guard starts a process that stops the unit if this one is killed. systemd has
// no way to tie a unit to a client. Call dismiss when the unit is over.
func guard(leader *pid1.Leader, unit string) (dismiss func(), err error) {
	root, err := os.Open(leader.Root.Path())
	if err != nil {
		return nil, err
	}
	defer root.Close()
	self, err := os.Open("/proc/self/exe")
	if err != nil {
		return nil, err
	}
	defer self.Close()
	// Its stdin is closed only when this process dies. A shell waits for that, which is much cheaper
	// than starting this program, and only then runs this program to do the work.
	cmd := exec.Command("/bin/sh", "-c", `read -r _; exec /proc/self/fd/4 "$@"`, "sdme-guard", guardStage, unit,
		strconv.Itoa(leader.RootID))
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{root, self}, &syscall.SysProcAttr{Setsid: true}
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

func stopOrphan(unit, rootID string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	uid, _ := strconv.Atoi(rootID)
	if bus, err := systemd.Dial(ctx, tree.NewRoot(os.NewFile(3, "root")), uid); err == nil {
		_ = bus.Watch(unit).Stop(ctx) // there is nobody left to tell
	}
}
