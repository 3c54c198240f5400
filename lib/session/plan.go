package session

import (
	"bytes"
	"cmp"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/moby/sys/user"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/pid1"
	"sdme/lib/spec"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// process is a Command whose user and executable have been looked up in the container.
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
	local bool
	// invented says that it is only a number, which /etc/passwd does not have.
	invented bool
	groups   []int
}

func plan(root *tree.Root, cmd Command) (*process, error) {
	name, group, _ := strings.Cut(cmd.User, ":")
	p := &process{Command: cmd, account: lookUpUser(root, cmp.Or(name, "root")), group: group}
	p.pam = cmd.Login && cmd.TTY && (root.Exists("/etc/pam.d/login") || root.Exists("/usr/lib/pam.d/login"))
	if cmd.AnyID {
		p.inventAccount(root)
	}
	p.Env = cmd.environment(root)
	top, _ := root.Stat("/") // its owner is the container's root
	if p.Dir == "" && path.IsAbs(p.PreferredDir) && utf8.ValidString(p.PreferredDir) &&
		p.account.mayEnter(root, p.PreferredDir, int(top.Uid)) {
		p.Dir = p.PreferredDir
	}
	if p.Dir != "" && (!path.IsAbs(p.Dir) || !root.IsDir(p.Dir)) {
		return nil, fault.Errorf("%s is not a directory in the container", text.Printable(p.Dir)).
			Hint("give an absolute path that exists there")
	}
	for _, word := range append([]string{p.Dir, p.User}, p.Argv...) {
		if !utf8.ValidString(word) {
			return nil, fault.Errorf("%q is not UTF-8, which D-Bus requires", word).
				Hint("pass such bytes through stdin")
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
	p.program, err = app.FindProgram(root, p.Argv[0], cmp.Or(p.Dir, p.account.Home, "/"), p.searchPath())
	return p, err
}

// inventAccount accepts a user or group that is a number with no name, as Docker does.
func (p *process) inventAccount(root *tree.Root) {
	_, notUID := strconv.Atoi(p.account.Name)
	_, notGID := strconv.Atoi(p.group)
	if (p.account.local || notUID != nil) && notGID != nil {
		return
	}
	if found, err := app.LookUpUser(root, p.User); err == nil {
		p.account.Uid, p.account.Gid, p.account.Home = found.Uid, found.Gid, found.Home
		p.account.groups = append(found.Sgids, found.Gid)
		p.account.local, p.account.invented, p.group = true, true, ""
	}
}

func (p *process) searchPath() string {
	for _, variable := range p.Env {
		if value, ok := strings.CutPrefix(variable, "PATH="); ok {
			return value
		}
	}
	return app.DefaultPath + ":/run/current-system/sw/bin" // the last is NixOS's
}

func (c Command) relay(leader *pid1.Leader) (*terminal.Relay, error) {
	if c.TTY {
		return terminal.NewRelay(c.Streams, leader.Root, leader.RootID)
	}
	return terminal.NewRelay(c.Streams, nil, 0)
}

func lookUpUser(root *tree.Root, name string) account {
	read := func(file string) io.Reader {
		data, _ := root.ReadFile(file, 64<<20) // without the file, no user is local
		caller, _ := root.ReadFile(path.Join(spec.UserRecords, path.Base(file)), 1<<20)
		return bytes.NewReader(slices.Concat(data, []byte("\n"), caller))
	}
	users, _ := user.ParsePasswdFilter(read("/etc/passwd"), func(u user.User) bool {
		return u.Name == name || strconv.Itoa(u.Uid) == name
	})
	if len(users) == 0 {
		return account{User: user.User{Name: name}, local: name == "root"}
	}
	a := account{User: users[0], local: true, groups: []int{users[0].Gid}}
	groups, _ := user.ParseGroupFilter(read("/etc/group"), func(g user.Group) bool {
		return slices.Contains(g.List, a.Name)
	})
	for _, group := range groups {
		a.groups = append(a.groups, group.Gid)
	}
	return a
}

// whyNotExecuted explains systemd's exit status for a failed execve. It returns nil if the program
// should have been able to run, in which case it exited with that status itself.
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
			return fault.Errorf("%s: its interpreter %s is not in the container", program,
				text.Printable(interpreter)).Code(fault.NotFound)
		}
	} else if !bytes.HasPrefix(head, []byte("\x7fELF")) {
		return fault.Errorf("%s is neither a program nor a script with a #! line", program).Code(fault.NotExecutable)
	}
	a := p.account
	if st, err := root.Stat(p.program); err == nil && a.local && a.Uid != 0 && st.Mode&0o001 == 0 &&
		int(st.Uid) != a.Uid && !slices.Contains(a.groups, int(st.Gid)) {
		return fault.Errorf("%s may not execute %s", a.Name, program).Code(fault.NotExecutable)
	}
	return nil
}
