package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
)

// idleTime is how long the agent for exec without --oci stays while it has nothing to do.
const idleTime = 30 * time.Second

// commands runs the commands of exec without --oci, each in its own cgroup below this service's. That
// confines them as a transient unit would, in a fraction of the time.
type commands struct {
	cgroup  string
	serial  atomic.Int64
	running atomic.Int64
}

func serveCommands() error {
	// Otherwise its name is the number of the descriptor that it was run from.
	_ = os.WriteFile("/proc/self/comm", []byte("sdme-agent"), 0)
	own, err := os.ReadFile("/proc/self/cgroup")
	_, path, unified := strings.Cut(string(own), "0::")
	if err != nil || !unified {
		if err != nil {
			return err
		}
		return errors.New("there is no cgroup v2")
	}
	c := &commands{cgroup: "/sys/fs/cgroup" + strings.TrimSpace(path)}
	hangUp, err := serve(app.CommandSocket(), c.exec)
	if err != nil {
		return err
	}
	for last := int64(-1); last != c.serial.Load() || c.running.Load() > 0; time.Sleep(idleTime) {
		last = c.serial.Load()
	}
	hangUp(1 << 62)
	return nil
}

func (c *commands) exec(call *app.Call) (int, error) {
	c.running.Add(1)
	defer c.running.Add(-1)
	p := call.Planned
	if p == nil {
		return 0, errors.New("the request has no process")
	}
	dir := fmt.Sprint(c.cgroup, "/command-", c.serial.Add(1))
	if err := os.Mkdir(dir, 0o755); err != nil {
		return 0, err
	}
	defer killLeftovers(dir)
	cgroup, err := os.Open(dir)
	if err != nil {
		return 0, err
	}
	defer cgroup.Close()
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "RUNTIME_DIRECTORY=") || strings.HasPrefix(v, "MEMORY_PRESSURE_")
	})
	p.Env = app.Merge(inherited, p.Env)
	cmd := p.Command()
	cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(cgroup.Fd())
	return run(call, p, cmd, cmd.Start)
}

// killLeftovers ends what a command has left behind as systemd would, and removes its cgroup.
func killLeftovers(dir string) {
	signal := unix.SIGTERM
	for began := time.Now(); unix.Rmdir(dir) == unix.EBUSY &&
		time.Since(began) < 2*app.GraceToEnd; time.Sleep(2 * time.Millisecond) {
		procs, _ := os.ReadFile(dir + "/cgroup.procs") // systemd kills what is missed here when the service stops
		for field := range strings.FieldsSeq(string(procs)) {
			if pid, _ := strconv.Atoi(field); pid > 0 {
				_ = unix.Kill(pid, signal)
			}
		}
		if signal = 0; time.Since(began) > app.GraceToEnd {
			signal = unix.SIGKILL
		}
	}
}
