package session

import (
	"bytes"
	"cmp"
	"io"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/tree"
)

const defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// process is a Command with everything looked up in the container.
type process struct {
	Command
	program string
	account account
	group   string
	pam     bool
}

// account is a user. One from a directory service is not in /etc/passwd, and is
// known by name only.
type account struct {
	user.User
	local  bool
	groups []int
}

func plan(root *tree.Root, cmd Command) (*process, error) {
	name, group, _ := strings.Cut(cmd.User, ":")
	p := &process{Command: cmd, account: lookUpUser(root, cmp.Or(name, "root")), group: group}
	p.pam = cmd.Login && cmd.TTY && (root.Exists("/etc/pam.d/login") || root.Exists("/usr/lib/pam.d/login"))
	if cmd.TTY {
		inherited := []string{"TERM=xterm"}
		for _, name := range []string{"TERM", "COLORTERM", "NO_COLOR"} {
			if variable := name + "=" + os.Getenv(name); os.Getenv(name) != "" && container.CheckEnv(variable) == nil {
				inherited = append(inherited, variable)
			}
		}
		p.Env = append(inherited, p.Env...)
	}
	p.Env = lastWins(p.Env)
	if p.Dir != "" && (!path.IsAbs(p.Dir) || !root.IsDir(p.Dir)) {
		return nil, fault.Errorf("%s is not a folder in the container", text.Printable(p.Dir)).Hint("give an absolute path that exists there")
	}
	for _, word := range append([]string{p.Dir, p.User}, p.Argv...) {
		if !utf8.ValidString(word) {
			return nil, fault.Errorf("%q is not UTF-8, which D-Bus requires", word).Hint("pass such bytes through stdin")
		}
	}
	if len(p.Argv) == 0 {
		p.program = p.account.Shell
		if !path.IsAbs(p.program) || !root.Exists(p.program) {
			p.program = "/bin/sh"
		}
		p.Argv = []string{"-" + path.Base(p.program)}
		return p, nil
	}
	var err error
	p.program, err = findProgram(root, p.Argv[0], cmp.Or(p.Dir, p.account.Home, "/"), p.searchPath())
	return p, err
}

// lastWins drops the variables that are set again later, which systemd would refuse.
func lastWins(env []string) []string {
	kept := []string{}
	for _, variable := range env {
		key, _, _ := strings.Cut(variable, "=")
		kept = append(slices.DeleteFunc(kept, func(v string) bool { return strings.HasPrefix(v, key+"=") }), variable)
	}
	return kept
}

func (p *process) searchPath() string {
	for _, variable := range p.Env {
		if value, ok := strings.CutPrefix(variable, "PATH="); ok {
			return value
		}
	}
	return defaultPath + ":/run/current-system/sw/bin" // the last is NixOS's
}

func (p *process) relay(leader *container.Leader) (*terminal.Relay, error) {
	if p.TTY {
		return terminal.NewRelay(p.Streams, leader.Root, leader.RootID)
	}
	return terminal.NewRelay(p.Streams, nil, 0)
}

func lookUpUser(root *tree.Root, name string) account {
	read := func(file string) io.Reader {
		data, _ := root.ReadFile(file, 64<<20) // without the file, no user is local
		return bytes.NewReader(data)
	}
	users, _ := user.ParsePasswdFilter(read("/etc/passwd"), func(u user.User) bool { return u.Name == name || strconv.Itoa(u.Uid) == name })
	if len(users) == 0 {
		return account{User: user.User{Name: name}, local: name == "root"}
	}
	a := account{User: users[0], local: true, groups: []int{users[0].Gid}}
	groups, _ := user.ParseGroupFilter(read("/etc/group"), func(g user.Group) bool { return slices.Contains(g.List, a.Name) })
	for _, group := range groups {
		a.groups = append(a.groups, group.Gid)
	}
	return a
}

// findProgram does what a shell in the container would, with a shell's exit codes.
func findProgram(root *tree.Root, name, dir, searchPath string) (string, error) {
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

// whyNotExecuted explains systemd's exit status for a failed execve, or is nil if
// the program should have run, and so chose that status itself.
func (p *process) whyNotExecuted(root *tree.Root) error {
	head := make([]byte, 256)
	if f, err := root.OpenRegular(p.program); err == nil {
		n, _ := f.Read(head)
		head = head[:n]
		f.Close()
	}
	program := text.Printable(p.program)
	if line, ok := bytes.CutPrefix(head, []byte("#!")); ok {
		interpreter, _, _ := strings.Cut(strings.TrimLeft(string(line), " \t"), "\n")
		if interpreter, _, _ = strings.Cut(interpreter, " "); !root.Exists(interpreter) {
			return fault.Errorf("%s: its interpreter %s is not in the container", program, text.Printable(interpreter)).Code(fault.NotFound)
		}
	} else if !bytes.HasPrefix(head, []byte("\x7fELF")) {
		return fault.Errorf("%s is neither a program nor a script with a #! line", program).Code(fault.NotExecutable)
	}
	a := p.account
	if st, err := root.Stat(p.program); err == nil && a.local && a.Uid != 0 && st.Mode&0o001 == 0 && int(st.Uid) != a.Uid && !slices.Contains(a.groups, int(st.Gid)) {
		return fault.Errorf("%s may not execute %s", a.Name, program).Code(fault.NotExecutable)
	}
	return nil
}
