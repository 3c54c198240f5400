package bootable

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/mount"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// chrootStage is the name under which sdme-fs runs again, to enter a tree.
const chrootStage = "sdme-chroot"

// Run runs shell commands in the tree at dir. They get namespaces of their own,
// so that no mount or process outlives them, and they start no services.
func Run(ctx context.Context, env *cli.Env, dir string, commands []string) (err error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	servers, _ := os.ReadFile("/etc/resolv.conf") // a host may have none
	loans := map[string][]byte{"/etc/resolv.conf": servers}
	if root.Exists("/usr/sbin/invoke-rc.d") {
		loans["/usr/sbin/policy-rc.d"] = []byte("#!/bin/sh\nexit 101\n")
	}
	for path, content := range loans {
		takeBack, failed := lend(root, path, content)
		if failed != nil {
			return failed
		}
		defer func() { err = errors.Join(err, takeBack()) }()
	}
	for _, point := range []string{"/proc", "/sys", "/dev", "/run"} {
		if err := root.MkdirAll(point); err != nil {
			return err
		}
	}
	for _, command := range commands {
		if err := runOne(ctx, env, dir, command); err != nil {
			return err
		}
	}
	return nil
}

// lend puts a file in the tree for a while, and keeps what was there aside.
func lend(root *tree.Root, name string, content []byte) (takeBack func() error, err error) {
	if err := root.MkdirAll(path.Dir(name)); err != nil {
		return nil, err
	}
	dir, err := root.Sub(path.Dir(name))
	if err != nil {
		return nil, err
	}
	base := path.Base(name)
	place := dir.Path() + "/" + base
	aside := place + ".sdme-aside"
	hadOne := os.Rename(place, aside) == nil
	takeBack = func() error {
		defer dir.Close()
		err := dir.RemoveAll(base)
		if hadOne && err == nil {
			err = os.Rename(aside, place)
		}
		return err
	}
	if err := dir.WriteFile(base, content, 0o755); err != nil {
		return nil, errors.Join(err, takeBack())
	}
	return takeBack, nil
}

func runOne(ctx context.Context, env *cli.Env, dir, command string) error {
	env.Progressf("+ %s", command)
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args = []string{chrootStage, dir, command}
	cmd.Env = []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "LC_ALL=C",
		"container=sdme", "SYSTEMD_OFFLINE=1", "DEBIAN_FRONTEND=noninteractive"}
	for _, variable := range os.Environ() {
		if key, _, _ := strings.Cut(variable, "="); strings.HasSuffix(strings.ToLower(key), "_proxy") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	// The command gets a pipe, and never our terminal.
	var log bytes.Buffer
	if cmd.Stdout = &log; env.Verbose {
		cmd.Stdout = struct{ io.Writer }{os.Stderr}
	}
	cmd.Stderr = cmd.Stdout
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC, Unshareflags: unix.CLONE_NEWNS,
		Setsid: true, Pdeathsig: unix.SIGKILL,
	}
	// Pdeathsig follows the thread that started the child.
	if err := mount.OnOwnThread(cmd.Run); err != nil {
		lines := strings.Split(strings.TrimSpace(log.String()), "\n")
		return fault.Errorf("%q failed in the tree: %w%s", command, err, text.Indented(lines[max(0, len(lines)-15):])).Hint("-v shows all of its output")
	}
	return nil
}

// RunStage takes the process over if Run started it.
func RunStage() {
	if os.Args[0] != chrootStage || len(os.Args) != 3 {
		return
	}
	runtime.LockOSThread() // capabilities are a thread's own
	unix.Umask(0)
	err := enter(os.Args[1])
	if unix.Umask(0o022); err == nil {
		// The shell stays as PID 1, where it reaps orphans.
		err = unix.Exec("/bin/sh", []string{"sh", "-c", os.Args[2] + "\nexit"}, os.Environ())
	}
	if err == unix.ENOEXEC {
		err = errors.New("the tree is for another kind of processor, which needs qemu-user-static")
	}
	fmt.Fprintln(os.Stderr, "cannot run /bin/sh:", err)
	os.Exit(fault.NotExecutable)
}

// enter makes dir the root. All mounts come after that, so that no symlink in
// the tree can lead one to the host.
func enter(dir string) error {
	const safe = unix.MS_NOSUID | unix.MS_NOEXEC
	steps := []func() error{
		func() error { return unix.Mount(dir, dir, "", unix.MS_BIND|unix.MS_REC, "") },
		func() error { return unix.Chdir(dir) },
		func() error { return unix.PivotRoot(".", ".") },
		func() error { return unix.Mount("proc", "/proc", "proc", safe, "") },
		func() error { return unix.Unmount(".", unix.MNT_DETACH) },
		func() error { return unix.Chdir("/") },
		func() error { return unix.Mount("/proc/sys", "/proc/sys", "", unix.MS_BIND, "") },
		func() error { return unix.Mount("", "/proc/sys", "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, "") },
		func() error { return unix.Mount("tmpfs", "/run", "tmpfs", unix.MS_NOSUID, "mode=755") },
		func() error { return unix.Mount("tmpfs", "/dev", "tmpfs", safe, "mode=755") },
		func() error {
			return errors.Join(os.Mkdir("/dev/pts", 0o755), unix.Mkdir("/dev/shm", 0o1777), unix.Mkdir("/run/lock", 0o1777))
		},
		func() error { return unix.Mount("devpts", "/dev/pts", "devpts", safe, "newinstance,ptmxmode=666") },
	}
	for name, minor := range map[string]uint32{"null": 3, "zero": 5, "full": 7, "random": 8, "urandom": 9} {
		steps = append(steps, func() error { return unix.Mknod("/dev/"+name, unix.S_IFCHR|0o666, int(unix.Mkdev(1, minor))) })
	}
	for name, target := range map[string]string{"fd": "/proc/self/fd", "stdin": "fd/0", "stdout": "fd/1", "stderr": "fd/2", "ptmx": "pts/ptmx"} {
		steps = append(steps, func() error { return os.Symlink(target, "/dev/"+name) })
	}
	// A package's scripts have no business with the host's kernel, clock or network.
	for _, capability := range []uintptr{unix.CAP_SYS_MODULE, unix.CAP_SYS_RAWIO, unix.CAP_SYS_TIME, unix.CAP_SYS_BOOT, unix.CAP_NET_ADMIN, unix.CAP_MAC_ADMIN, unix.CAP_SYS_ADMIN} {
		steps = append(steps, func() error { return unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0) })
	}
	steps = append(steps, func() error { return unix.CloseRange(3, ^uint(0), unix.CLOSE_RANGE_CLOEXEC) })
	for i, step := range steps {
		if err := step(); err != nil {
			return fmt.Errorf("step %d of entering the tree: %w", i+1, err)
		}
	}
	return nil
}
