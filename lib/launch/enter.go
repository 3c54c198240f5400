package launch

import (
	"context"
	"os"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/session"
	"sdme/lib/terminal"
)

// Entry holds the flags of a verb that runs a command in a container.
type Entry struct {
	session.Command
	OCI             AppChoice
	forceTTY, noTTY bool
}

// RegisterUser declares --user.
func (e *Entry) RegisterUser(f *cli.Flags) {
	f.String(&e.User, "user", "run as the container's `USER` (default: root, or $SUDO_USER in a clone of the host)")
}

// Register declares all the flags.
func (e *Entry) Register(f *cli.Flags) {
	e.RegisterUser(f)
	e.OCI.Register(f, "run it beside the app, or the app `APP`, with that one's files, user and environment")
	RegisterEnv(f, &e.Env)
	f.String(&e.Dir, "w, workdir", "run in `DIR` (default: the user's home)")
	f.Bool(&e.forceTTY, "tty", "give the command a terminal (default: only if stdin and stdout are terminals)")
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
	cmd.Argv, cmd.Streams = env.Rest, terminal.Standard()
	cmd.TTY = e.forceTTY || !e.noTTY && terminal.Is(os.Stdin) && terminal.Is(os.Stdout)
	if cmd.User == "" && cmd.App == "" && c.IsClone() && c.Unreadable == nil && env.Config.JoinAsSudoUser {
		cmd.User = os.Getenv("SUDO_USER")
	}
	code, err := session.Run(ctx, env.Containers, c, cmd)
	if err != nil {
		return err
	}
	return fault.Status(code)
}
