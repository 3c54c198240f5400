package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// sandbox is a running app. One thread of the agent is in the app's namespaces and has its
// capabilities. Every process that this thread starts inherits them.
type sandbox struct {
	*app.App
	// ended is closed when the app has exited, and code is then its exit code.
	ended chan struct{}
	code  int

	isolate  *exec.Cmd
	root     *tree.Root
	joined   bool
	jobs     chan func()
	relaying sync.WaitGroup
}

// inside runs a job on the sandbox's thread.
func (s *sandbox) inside(job func() error) error {
	done := make(chan error)
	s.jobs <- func() { done <- job() }
	return <-done
}

func start(a *app.App) (s *sandbox, err error) {
	s = &sandbox{App: a, ended: make(chan struct{}), jobs: make(chan func())}
	go mount.OnOwnThread(func() error { //nolint:errcheck // it lasts as long as the agent
		for job := range s.jobs {
			job()
		}
		return nil
	})
	if err := s.inside(s.setUpRoot); err != nil {
		return nil, fmt.Errorf("cannot make its sandbox: %w", err)
	}
	if err := s.inside(caps.ClearInheritable); err != nil {
		return nil, fmt.Errorf("cannot make its sandbox: %w", err)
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
	s.isolate = &exec.Cmd{Path: isolatePath, Env: p.Env, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	s.isolate.Args = append([]string{"sdme-isolate", strconv.Itoa(p.UID), strconv.Itoa(p.GID), list(p.Groups),
		list(extraCaps), s.attribute(), p.Dir, p.Program}, p.Argv...)
	if s.Journal {
		others, _ := app.Lookup(p.Env, "LD_PRELOAD")
		s.isolate.Env = app.Merge(p.Env, []string{strings.TrimSpace("LD_PRELOAD=" + shimPath + " " + others)})
	}
	for _, stream := range []*io.Writer{&s.isolate.Stdout, &s.isolate.Stderr} {
		if s.Journal {
			break
		}
		pipe, err := s.relay(*stream)
		if err != nil {
			return err
		}
		defer pipe.Close()
		*stream = pipe
	}
	// This pipe is closed when the app's own program is executed.
	running, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer running.Close()
	s.isolate.ExtraFiles = []*os.File{theirs}
	if err := errors.Join(s.inside(s.isolate.Start), theirs.Close()); err != nil {
		return err
	}
	_, _ = running.Read(make([]byte, 1)) // nothing is ever written
	if err := s.follow(extraCaps); err != nil && s.first() != 0 {
		return fmt.Errorf("cannot join its namespaces: %w", err)
	}
	return nil
}

// relay returns a pipe that any user can open again, as /dev/stdout, and that leads to the journal.
func (s *sandbox) relay(to io.Writer) (*os.File, error) {
	from, pipe, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	s.relaying.Go(func() {
		// If journald is gone, the app must not be held up or killed for it.
		if _, err := io.Copy(struct{ io.Writer }{to}, struct{ io.Reader }{from}); err != nil {
			_, _ = io.Copy(io.Discard, from)
		}
	})
	return pipe, pipe.Chmod(0o666)
}

// drain passes on the last of the app's output.
func (s *sandbox) drain() {
	s.signal(unix.SIGKILL)
	s.relaying.Wait()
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
// nor blocks it.
func (s *sandbox) ignores(signal unix.Signal) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.first()))
	for line := range strings.Lines(string(status)) {
		if key, value, _ := strings.Cut(line, ":"); key == "SigBlk" || key == "SigCgt" {
			if mask, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64); mask&(1<<(signal-1)) != 0 {
				return false
			}
		}
	}
	// An init such as tini unblocks its signals while it waits for them, so an app that has children
	// is assumed to handle the signal.
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", s.first()))
	return err == nil && len(children) == 0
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
