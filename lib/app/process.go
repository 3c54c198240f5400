package app

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"os/exec"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Process is a command whose user, directory and executable have been looked up in an image.
type Process struct {
	Program, Dir string
	Argv, Env    []string
	UID, GID     int
	Groups       []int
	// NoNetwork runs it in an empty network namespace.
	NoNetwork bool `json:",omitempty"`
}

// LookUpUser reads USER[:GROUP] by Docker's rules. A number needs no entry, and empty means root.
func LookUpUser(root *tree.Root, spec string) (*user.ExecUser, error) {
	read := func(file string) io.Reader {
		data, _ := root.ReadFile(file, 64<<20) // an image need not have it
		return bytes.NewReader(data)
	}
	if who, group, _ := strings.Cut(spec, ":"); who == "root" || who == "" || group == "root" {
		spec = strings.TrimSuffix(cmp.Or(map[string]string{"root": "0", "": "0"}[who],
			who)+":"+cmp.Or(map[string]string{"root": "0"}[group], group), ":")
	}
	account, err := user.GetExecUser(spec, &user.ExecUser{Home: "/"}, read("/etc/passwd"), read("/etc/group"))
	if err != nil {
		return nil, fault.Errorf("the image has no user %q: %w", spec, err).
			Hint("give a name from its /etc/passwd, or a number")
	}
	return account, nil
}

// Plan looks up a command in the app's root. An empty Request means a shell.
func (a *App) Plan(root *tree.Root, r Request) (*Process, error) {
	account, err := LookUpUser(root, cmp.Or(r.User, a.User))
	if err != nil {
		return nil, err
	}
	p := &Process{Argv: r.Argv, Dir: cmp.Or(r.Dir, a.Dir, "/"), UID: account.Uid, GID: account.Gid}
	if a.OnlyTheseGroups {
		account.Sgids = nil
	}
	p.Groups = slices.Compact(slices.Sorted(slices.Values(slices.Concat([]int{p.GID}, account.Sgids, a.Groups))))
	p.Env = Merge([]string{"PATH=" + DefaultPath, "HOME=" + cmp.Or(account.Home, "/")}, a.Env, r.Env)
	if !path.IsAbs(p.Dir) || !root.IsDir(p.Dir) {
		return nil, fault.Errorf("%s is not a directory in the app", text.Printable(p.Dir)).
			Hint("give an absolute path that exists there")
	}
	for _, shell := range []string{"/bin/bash", "/bin/sh"} {
		if len(p.Argv) == 0 && root.Exists(shell) {
			p.Argv = []string{shell}
		}
	}
	if len(p.Argv) == 0 {
		return nil, fault.Errorf("the image has no shell").Code(fault.NotFound).
			Hint("name a program that it has; or leave out --oci, and find its files in %s", Root(a.Name))
	}
	searchPath, _ := Lookup(p.Env, "PATH")
	p.Program, err = FindProgram(root, p.Argv[0], p.Dir, searchPath)
	return p, err
}

// Command prepares the process, for a thread that has the image as its root.
func (p *Process) Command() *exec.Cmd {
	who := &syscall.Credential{Uid: uint32(p.UID), Gid: uint32(p.GID)}
	for _, group := range p.Groups {
		who.Groups = append(who.Groups, uint32(group))
	}
	attributes := &syscall.SysProcAttr{Credential: who, Setsid: true}
	if p.NoNetwork {
		attributes.Cloneflags = unix.CLONE_NEWNET
	}
	return &exec.Cmd{Path: p.Program, Args: p.Argv, Env: p.Env, Dir: p.Dir, SysProcAttr: attributes}
}

// NotRun explains why the process did not start. The error has the exit code that a shell would give.
func (p *Process) NotRun(err error) error {
	if errno := syscall.Errno(0); errors.As(err, &errno) && errno == unix.ENOENT {
		return fault.Errorf("%s: its interpreter or loader is missing", text.Printable(p.Program)).Code(fault.NotFound)
	} else if errno != 0 {
		err = errno
	}
	return fault.Errorf("cannot run %s: %w", text.Printable(p.Program), err).Code(fault.NotExecutable)
}

// FindProgram searches for an executable as a shell in the container would. Its errors have a shell's
// exit codes.
func FindProgram(root *tree.Root, name, dir, searchPath string) (string, error) {
	candidates := []string{name}
	if !strings.Contains(name, "/") {
		candidates = nil
		for entry := range strings.SplitSeq(searchPath, ":") {
			candidates = append(candidates, path.Join(entry, name))
		}
	}
	failure := fault.Errorf("%s: command not found in the container", text.Printable(name)).Code(fault.NotFound)
	if strings.Contains(name, " ") {
		failure = failure.Hint("for a command line, use a shell: sh -c %s", text.Shell(name))
	}
	for _, candidate := range candidates {
		if !path.IsAbs(candidate) {
			candidate = path.Join(dir, candidate)
		}
		st, err := root.Stat(candidate)
		if err != nil || name == "" {
			continue
		}
		failure = fault.Errorf("%s is not executable", text.Printable(candidate)).Code(fault.NotExecutable)
		if st.Mode&unix.S_IFMT == unix.S_IFREG && st.Mode&0o111 != 0 {
			return candidate, nil
		}
	}
	return "", failure
}

// ExitCode turns the result of a child process into the code that a shell gives.
func ExitCode(err error) (int, error) {
	var exit *exec.ExitError
	if !errors.As(err, &exit) {
		return 0, err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return exit.ExitCode(), nil
}
