package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/mount"
	"sdme/lib/seccomp"
	"sdme/lib/tree"
)

// sandbox is a running app. One thread of the agent is in the app's namespaces and has its
// capabilities. Every process that this thread starts inherits them.
type sandbox struct {
	*app.App
	// ended is closed when the app has exited, and code is then its exit code.
	ended chan struct{}
	code  int

	isolate *exec.Cmd
	root    *tree.Root
	joined  bool
	jobs    chan func()
	console *console
	// pidNamespace and ipcNamespace are for the app to join, unless they are nil.
	pidNamespace, ipcNamespace *os.File
	// closed is closed when the thread is no longer needed.
	closed chan struct{}
}

// inside runs a job on the sandbox's thread.
func (s *sandbox) inside(job func() error) error {
	done := make(chan error)
	select {
	case s.jobs <- func() { done <- job() }:
		return <-done
	case <-s.closed:
		return errors.New("the app has ended")
	}
}

func start(a *app.App, streams *console) (*sandbox, error) {
	s := &sandbox{App: a, console: streams, ended: make(chan struct{}), closed: make(chan struct{}),
		jobs: make(chan func())}
	go mount.OnOwnThread(func() error { //nolint:errcheck // it never fails
		for {
			select {
			case job := <-s.jobs:
				job()
			case <-s.closed:
				return nil
			}
		}
	})
	if err := s.inside(s.setUpRoot); err != nil {
		return nil, fmt.Errorf("cannot make its sandbox: %w", err)
	}
	if err := s.inside(caps.ClearInheritable); err != nil {
		return nil, fmt.Errorf("cannot make its sandbox: %w", err)
	}
	if a.Hardened {
		if err := s.inside(func() error { return seccomp.NoSetID().Install() }); err != nil {
			return nil, fmt.Errorf("cannot make its sandbox: %w", err)
		}
	}
	if len(a.Argv) == 0 {
		return nil, errors.New("it has no command")
	}
	p, err := a.Plan(s.root, app.Request{Argv: a.Argv})
	if err != nil {
		return nil, err
	} else if a.NeverRoot && p.UID == 0 {
		return nil, errors.New("runAsNonRoot is set, and it would run as root")
	}
	if err := s.launch(p); err != nil {
		return nil, err
	}
	go func() {
		s.code, _ = app.ExitCode(s.isolate.Wait()) // with files for streams, there is no other error
		close(s.ended)
	}()
	return s, nil
}

// extraCaps returns the numbers of the capabilities that the agent has, and the app must not have.
func (s *sandbox) extraCaps() (numbers []int) {
	names := caps.All()
	for n := range 64 {
		if has, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, uintptr(n), 0, 0, 0); has == 1 &&
			(n >= len(names) || !slices.Contains(s.Capabilities, names[n])) {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

func (s *sandbox) attribute() string {
	if s.AppArmorProfile == "" {
		return ""
	}
	return "exec " + s.AppArmorProfile
}

// launch starts the app under sdme-isolate, and moves the sandbox's thread into its namespaces.
func (s *sandbox) launch(p *app.Process) error {
	list := func(numbers []int) (spelled string) {
		for _, n := range numbers {
			spelled += strconv.Itoa(n) + ","
		}
		return spelled
	}
	extraCaps := s.extraCaps()
	s.isolate = &exec.Cmd{Path: isolatePath, Env: p.Env,
		SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	s.isolate.Args = append([]string{"sdme-isolate", strconv.Itoa(p.UID), strconv.Itoa(p.GID), list(p.Groups),
		list(extraCaps), s.attribute(), p.Dir, p.Program}, p.Argv...)
	if s.Journal {
		others, _ := app.Lookup(p.Env, "LD_PRELOAD")
		s.isolate.Env = app.Merge(p.Env, []string{strings.TrimSpace("LD_PRELOAD=" + shimPath + " " + others)})
	}
	files, err := s.console.open(s.App, s.root, p.UID)
	for _, f := range files {
		defer f.Close()
	}
	if err != nil {
		return err
	}
	s.isolate.Stdin, s.isolate.Stdout, s.isolate.Stderr = files[0], files[1], files[2]
	// This pipe is closed when the app's own program is executed.
	running, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer running.Close()
	s.isolate.ExtraFiles = []*os.File{theirs, s.pidNamespace, s.ipcNamespace}
	if err := errors.Join(s.inside(s.isolate.Start), theirs.Close()); err != nil {
		return err
	}
	_, _ = running.Read(make([]byte, 1)) // nothing is ever written
	if err := s.follow(extraCaps); err != nil && s.first() != 0 {
		return fmt.Errorf("cannot join its namespaces: %w", err)
	}
	return nil
}

// close ends the app, passes on the last of its output, and releases its namespaces.
func (s *sandbox) close() {
	s.signal(unix.SIGKILL)
	if s.SharesProcesses { // the app's children live on, and may hold its streams
		s.console.drainWithin(time.Second)
	}
	s.console.drain()
	close(s.closed)
	s.root.Close()
}

// follow moves the thread into the app's namespaces, and drops the capabilities that the app does not
// have.
func (s *sandbox) follow(extraCaps []int) error {
	var namespaces []*os.File
	for _, kind := range []string{"pid_for_children", "ipc", "mnt"} {
		ns, err := os.Open(fmt.Sprintf("/proc/%d/ns/%s", s.isolate.Process.Pid, kind))
		if err != nil {
			return err
		}
		defer ns.Close()
		namespaces = append(namespaces, ns)
	}
	return s.inside(func() (err error) {
		if s.AppArmorProfile != "" { // the thread still sees the container's /proc
			err = os.WriteFile("/proc/thread-self/attr/apparmor/exec", []byte(s.attribute()), 0)
		}
		for _, ns := range namespaces {
			if err == nil {
				err = unix.Setns(int(ns.Fd()), 0)
			}
		}
		if err == nil {
			// The namespace that the root was opened in has just lost its last member, and with it its mounts.
			s.root.Close()
			s.root, err = tree.OpenRoot("/")
		}
		for _, n := range extraCaps {
			if err == nil {
				err = unix.Prctl(unix.PR_CAPBSET_DROP, uintptr(n), 0, 0, 0)
			}
		}
		s.joined = err == nil
		return err
	})
}

// first returns the PID, in the container, of the app's PID 1. It returns 0 if that has ended.
func (s *sandbox) first() int {
	pid := s.isolate.Process.Pid
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	pid, _ = strconv.Atoi(strings.TrimSpace(string(children)))
	return pid
}

func (s *sandbox) signal(signal os.Signal) {
	// sdme-isolate forwards every signal but SIGKILL. Killing sdme-isolate would also kill the app,
	// unless the app has changed its user.
	if pid := s.first(); signal == unix.SIGKILL && pid != 0 {
		_ = unix.Kill(pid, unix.SIGKILL)
	} else {
		_ = s.isolate.Process.Signal(signal) // it may have ended
	}
}

// ignores reports whether the kernel would discard a signal, as it does when a PID 1 neither handles
// nor blocks it. One that has asked to ignore the signal does not count.
func (s *sandbox) ignores(signal unix.Signal) bool {
	if s.hasIn("SigBlk", signal) || s.hasIn("SigCgt", signal) || s.hasIn("SigIgn", signal) {
		return false
	}
	// An init such as tini unblocks its signals while it waits for them, so an app that has children
	// is assumed to handle the signal.
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", s.first()))
	return err == nil && len(children) == 0
}

// hasIn reports whether a signal is in one of the masks in the status file of the app's PID 1.
func (s *sandbox) hasIn(field string, signal unix.Signal) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.first()))
	for line := range strings.Lines(string(status)) {
		if value, found := strings.CutPrefix(line, field+":"); found {
			mask, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64)
			return mask&(1<<(signal-1)) != 0
		}
	}
	return false
}

// execUntil runs a command that is killed if ctx ends first, and fails unless that succeeds.
func (s *sandbox) execUntil(ctx context.Context, argv []string, files [3]*os.File) error {
	signals := make(chan unix.Signal)
	defer context.AfterFunc(ctx, func() { close(signals) })()
	code, err := s.exec(&app.Call{Request: app.Request{Argv: argv}, Files: files, Signals: signals})
	if err == nil && code != 0 {
		return fmt.Errorf("exit code %d", code)
	}
	return err
}

// execQuietly is like execUntil, with no input or output.
func (s *sandbox) execQuietly(ctx context.Context, argv []string) error {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	return s.execUntil(ctx, argv, [3]*os.File{null, null, null})
}

// exec runs a command in the sandbox.
func (s *sandbox) exec(call *app.Call) (int, error) {
	if !s.joined {
		return 0, errors.New("the app has ended")
	}
	p, err := s.Plan(s.root, call.Request)
	if err != nil {
		return 0, err
	}
	cmd := p.Command()
	return run(call, p, cmd, func() error { return s.inside(cmd.Start) })
}
