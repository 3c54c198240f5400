package launch

import (
	"cmp"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/session"
	"sdme/lib/spec"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Entry holds the flags of a verb that runs a command in a container.
type Entry struct {
	session.Command
	OCI             AppChoice
	forceTTY, noTTY bool
	// ttyFlag is how --tty is spelled.
	ttyFlag string
}

// RegisterUser declares --user.
func (e *Entry) RegisterUser(f *cli.Flags) {
	f.String(&e.User, "user", "run as the container's `USER` (default: root, or $SUDO_USER in a clone of the host)")
}

// RegisterSession declares --user, --workdir and --ssh-agent.
func (e *Entry) RegisterSession(f *cli.Flags) {
	e.RegisterUser(f)
	f.String(&e.Dir, "w, workdir",
		"run in `DIR` (default: for new and join the current directory, if a clone has it, and else the user's home)")
	RegisterSSHAgent(f, &e.SSHAgent)
}

// RegisterSSHAgent declares --ssh-agent, which sets socket to the caller's agent.
func RegisterSSHAgent(f *cli.Flags, socket *string) {
	f.Switch("ssh-agent", "let the command use your SSH agent while it runs", func() error {
		if *socket = os.Getenv("SSH_AUTH_SOCK"); *socket == "" {
			return fault.Errorf("SSH_AUTH_SOCK is not set; sudo removes it unless it is told not to").
				Hint("sudo --preserve-env=SSH_AUTH_SOCK %s", cli.CommandLine())
		} else if info, err := os.Stat(*socket); err != nil || info.Mode().Type() != fs.ModeSocket {
			return fault.Errorf("SSH_AUTH_SOCK names %s, which is not a socket", text.Printable(*socket)).
				Hint("start an agent: eval $(ssh-agent)")
		}
		return nil
	})
}

// RegisterForExec is like Register, and also takes Docker's -i and -t.
func (e *Entry) RegisterForExec(f *cli.Flags) {
	e.ttyFlag = "t, tty"
	e.Register(f)
	f.Bool(new(bool), "i, interactive", "change nothing, since stdin is always passed on")
	f.Refuse("d, detach", "let its systemd run the command: sdme exec NAME systemd-run COMMAND")
}

// Register declares all the flags.
func (e *Entry) Register(f *cli.Flags) {
	e.RegisterSession(f)
	e.OCI.Register(f, "run it beside the app, or the app `APP`, with that one's files, user and environment")
	RegisterEnv(f, &e.Env)
	f.Bool(&e.forceTTY, cmp.Or(e.ttyFlag, "tty"),
		"give the command a terminal (default: only if stdin and stdout are terminals)")
	f.Bool(&e.noTTY, "no-tty", "give the command pipes, and no terminal")
}

// Run runs the rest of the command line in c, and ends with its exit code.
func (e *Entry) Run(ctx context.Context, env *cli.Env, c *container.Container) error {
	if e.OCI.Given() {
		var err error
		if err = e.OCI.TakeAppName(env, c); err == nil {
			e.App, err = c.ChooseApp(e.OCI.Name)
		}
		if err != nil {
			return err
		}
	}
	if len(env.Rest) == 0 && !e.Login {
		return fault.Usagef("the command is missing").Hint("for a shell, use: sdme join")
	}
	if e.forceTTY && e.noTTY {
		return fault.Usagef("--tty and --no-tty do not go together")
	}
	cmd := e.Command
	cmd.Argv, cmd.Streams, cmd.App = env.Rest, terminal.Standard(), cmp.Or(cmd.App, c.MainApp())
	cmd.TTY = e.forceTTY || !e.noTTY && terminal.Is(os.Stdin) && terminal.Is(os.Stdout)
	if cmd.User == "" && cmd.App == "" && c.IsClone() && c.Unreadable == nil && env.Config.JoinAsSudoUser {
		cmd.User = os.Getenv("SUDO_USER")
	}
	if cmd.App == "" && c.Unreadable == nil {
		feelAtHome(c, &cmd)
	}
	code, err := session.Run(ctx, env.Containers, c, cmd)
	if err != nil {
		return err
	}
	return fault.Status(code)
}

// feelAtHome gives a command the caller's directory, PATH and proxies, as far as they mean the same in
// the container.
func feelAtHome(c *container.Container, cmd *session.Command) {
	cwd, _ := os.Getwd() // without one, the command starts in the user's home
	sameInside := c.IsClone() || slices.ContainsFunc(c.Binds, func(b spec.Bind) bool {
		return b.Host == b.Container &&
			tree.Within(cwd, b.Host)
	})
	if sameInside && cmd.Login {
		cmd.PreferredDir = cwd
	}
	if sameInside && cmd.Dir != "" && !filepath.IsAbs(cmd.Dir) {
		cmd.Dir = filepath.Join(cwd, cmd.Dir)
	}
	if !c.IsClone() {
		return
	}
	cmd.LoginPath = IsCaller(cmd.User)
	// In another network, a proxy on the host's loopback would be out of reach.
	if proxies := ProxyVariables(); len(proxies) > 0 && !c.Sandbox && (c.SharesHostNetwork() || len(c.Proxies) > 0 ||
		len(LoopbackProxies()) == 0) {
		cmd.Env = app.Merge(proxies, c.Env, cmd.Env)
	}
}

// IsCaller reports whether a value of --user names the user who ran sudo.
func IsCaller(user string) bool {
	name, _, _ := strings.Cut(user, ":")
	return name != "" && name != "root" && name != "0" && (name == os.Getenv("SUDO_USER") ||
		name == os.Getenv("SUDO_UID"))
}
