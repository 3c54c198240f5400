package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/systemd"
)

// pause starts the process that holds a pod's shared namespaces, and stays until it is stopped.
func pause() error {
	child := exec.Command("/proc/self/exe", "reap")
	child.Args[0] = "sdme-agent"
	child.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWIPC}
	confined, err := child.StdoutPipe()
	if err != nil {
		return err
	}
	if err := child.Start(); err != nil {
		return err
	}
	if _, err := confined.Read(make([]byte, 1)); err != nil {
		return errors.New("the pod's first process did not start")
	}
	if err := systemd.Ready(); err != nil {
		return err
	}
	return child.Wait()
}

// reap is PID 1 of those namespaces. An app with CAP_SYS_PTRACE could take it over, so it first gives up
// the container's files and every privilege.
func reap() error {
	const nobody = 65534
	_ = os.WriteFile("/proc/self/comm", []byte("pause"), 0) // the name that Kubernetes gives it
	empty := app.PauseDir + "/empty"
	if err := os.MkdirAll(empty, 0o700); err != nil {
		return err
	}
	for _, kind := range []string{"/pid", "/ipc"} {
		_ = unix.Unmount(app.PauseDir+kind, unix.MNT_DETACH) // left by an earlier run, if there was one
		if err := os.WriteFile(app.PauseDir+kind, nil, 0o600); err != nil {
			return err
		}
		if err := unix.Mount("/proc/self/ns"+kind, app.PauseDir+kind, "", unix.MS_BIND, ""); err != nil {
			return os.NewSyscallError("mount a namespace", err)
		}
	}
	if err := errors.Join(unix.Chroot(empty), unix.Chdir("/"), syscall.Setgroups(nil), syscall.Setgid(nobody),
		syscall.Setuid(nobody)); err != nil {
		return err
	}
	signal.Ignore() // with SIGCHLD ignored, the kernel reaps the orphans
	fmt.Println()
	for {
		time.Sleep(time.Hour)
	}
}

// sharedNamespaces returns the PID and IPC namespaces that the app joins. One that is nil is made anew.
// It runs on the sandbox's thread, before that leaves the container's /proc.
func (s *sandbox) sharedNamespaces() (pid, ipc *os.File, err error) {
	if s.SharesProcesses {
		if pid, err = os.Open(app.PauseDir + "/pid"); err != nil {
			return nil, nil, err
		}
		if ipc, err = os.Open(app.PauseDir + "/ipc"); err != nil {
			return nil, nil, err
		}
		return pid, ipc, os.NewSyscallError("setns", unix.Setns(int(ipc.Fd()), unix.CLONE_NEWIPC))
	} else if len(s.Sysctls) == 0 {
		return nil, nil, nil
	}
	// The sysctls are set from this thread, so the namespace has to exist already.
	if err := unix.Unshare(unix.CLONE_NEWIPC); err != nil {
		return nil, nil, os.NewSyscallError("unshare", err)
	}
	ipc, err = os.Open("/proc/thread-self/ns/ipc")
	return nil, ipc, err
}
