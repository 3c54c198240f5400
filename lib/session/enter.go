package session

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/pid1"
	"sdme/lib/terminal"
)

// enterStage is the argument with which a tool runs again, inside a container.
const enterStage = "--sdme-enter-stage"

// entry is what the copy inside the container must set up before it runs the command.
type entry struct {
	Program, Dir    string
	Argv, Env       []string
	UID, GID        int
	Groups          []int
	Capabilities    uint64
	NoNewPrivileges bool
	Profile         string
	TTY             bool
}

// enter runs the command without help from the container's systemd. A Go program has threads, so it
// cannot join a user or time namespace. nsenter does that, and then runs a copy of this program, which
// applies the leader's restrictions to itself.
func (p *process) enter(
	ctx context.Context, store *container.Store, leader *pid1.Leader, relay *terminal.Relay, profile string,
) (int, error) {
	a := p.account
	if !a.local {
		return 0, fault.Errorf("%q is not in the container's /etc/passwd", p.User).Hint("use --user root")
	}
	capabilities, err := strconv.ParseUint(leader.Field("CapBnd"), 16, 64)
	if err != nil {
		return 0, pid1.ErrNotRunning
	}
	env := append([]string{"PATH=" + app.DefaultPath, "HOME=" + a.Home, "USER=" + a.Name, "LOGNAME=" + a.Name,
		"SHELL=" + a.Shell}, p.Env...)
	settings, err := json.Marshal(entry{
		Program: p.program, Dir: cmp.Or(p.Dir, a.Home), Argv: p.Argv, Env: app.Merge(env),
		UID: a.Uid, GID: a.Gid, Groups: a.groups,
		Capabilities: capabilities, NoNewPrivileges: leader.Field("NoNewPrivs") == "1", TTY: p.TTY, Profile: profile,
	})
	if err != nil {
		return 0, err
	}
	nsenter, err := host.Program("nsenter", "util-linux")
	if err != nil {
		return 0, err
	}
	self, err := sealedCopy("/proc/self/exe")
	if err != nil {
		return 0, err
	}
	defer self.Close()
	cgroup, err := leader.Cgroup()
	if err != nil {
		return 0, err
	}
	defer cgroup.Close()

	cmd := exec.CommandContext(ctx, nsenter)
	cmd.Env, cmd.ExtraFiles = []string{}, []*os.File{self}
	for flag, name := range map[string]string{"user": "user", "mount": "mnt", "pid": "pid", "net": "net", "ipc": "ipc",
		"uts": "uts", "cgroup": "cgroup", "time": "time"} {
		ns, err := os.Open(leader.Path("ns/" + name))
		if err != nil {
			continue // this kernel has no such namespace
		}
		defer ns.Close()
		theirs, _ := ns.Stat()
		if ours, err := os.Stat("/proc/self/ns/" + name); err != nil || !os.SameFile(ours, theirs) {
			cmd.Args = append(cmd.Args, fmt.Sprintf("--%s=/proc/self/fd/%d", flag, 3+len(cmd.ExtraFiles)))
			cmd.ExtraFiles = append(cmd.ExtraFiles, ns)
		}
	}
	cmd.Args = append(cmd.Args, "--", "/proc/self/fd/3", enterStage, string(settings))
	cmd.Stdin, cmd.Stdout, cmd.Stderr = relay.Files[0], relay.Files[1], relay.Files[2]
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, UseCgroupFD: true, CgroupFD: int(cgroup.Fd())}
	cmd.Cancel = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGKILL) }
	store.Notes.Debugf("running %s", strings.Join(cmd.Args[:len(cmd.Args)-1], " "))
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	err = errors.Join(relay.Start(), cmd.Wait())
	if ctx.Err() != nil {
		return 0, context.Cause(ctx)
	}
	return app.ExitCode(err)
}

// sealedCopy copies a program into memory, so that the container cannot write
// to the host's file through /proc/PID/exe.
func sealedCopy(path string) (*os.File, error) {
	fd, err := unix.MemfdCreate("sdme", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	memory := os.NewFile(uintptr(fd), "sdme")
	self, err := os.Open(path)
	if err == nil {
		defer self.Close()
		_, err = io.Copy(memory, self)
	}
	if err == nil {
		_, err = unix.FcntlInt(memory.Fd(), unix.F_ADD_SEALS,
			unix.F_SEAL_SEAL|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE)
	}
	if err != nil {
		memory.Close()
		return nil, err
	}
	return memory, nil
}

// RunStage runs a helper stage and exits, if enter or guard started this process. Otherwise it
// returns.
func RunStage() {
	if len(os.Args) == 4 && os.Args[1] == guardStage {
		stopOrphan(os.Args[2], os.Args[3])
		os.Exit(0)
	}
	if len(os.Args) != 3 || os.Args[1] != enterStage {
		return
	}
	var e entry
	err := json.Unmarshal([]byte(os.Args[2]), &e)
	if err == nil {
		err = e.become()
	}
	fmt.Fprintf(os.Stderr, "sdme: cannot run %s: %v\n", e.Program, err)
	os.Exit(fault.NotExecutable)
}

func (e entry) become() error {
	runtime.LockOSThread() // capabilities are set for each thread
	// The command must not inherit the namespace descriptors, or anything that sdme inherited.
	if err := unix.CloseRange(3, ^uint(0), unix.CLOSE_RANGE_CLOEXEC); err != nil {
		return err
	}
	if e.TTY {
		if _, err := unix.Setsid(); err != nil {
			return err
		}
		if err := errors.Join(unix.IoctlSetInt(0, unix.TIOCSCTTY, 0), unix.Fchown(0, e.UID, -1)); err != nil {
			return err
		}
	}
	if e.Profile != "" {
		if err := os.WriteFile("/proc/thread-self/attr/apparmor/exec", []byte("exec "+e.Profile), 0); err != nil {
			return err
		}
	}
	for capability := range 64 {
		if e.Capabilities&(1<<capability) == 0 {
			if err := unix.Prctl(unix.PR_CAPBSET_DROP, uintptr(capability), 0, 0, 0); err != nil && err != unix.EINVAL {
				return err
			}
		}
	}
	if err := caps.ClearInheritable(); err != nil {
		return err
	}
	if e.NoNewPrivileges {
		if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
			return err
		}
	}
	if err := errors.Join(syscall.Setgroups(e.Groups), syscall.Setgid(e.GID), syscall.Setuid(e.UID)); err != nil {
		return err
	}
	_ = os.Chdir(e.Dir) // a user with no home starts in /
	return unix.Exec(e.Program, e.Argv, e.Env)
}
