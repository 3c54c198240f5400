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

// Entry is the flags of a verb that runs a command in a container.
type Entry struct {
	session.Command
	forceTTY, noTTY bool
}

// RegisterUser declares --user.
func (e *Entry) RegisterUser(f *cli.Flags) {
	f.String(&e.User, "user", "run as the container's `USER` (default: root, or $SUDO_USER in a clone of the host)")
}

// Register declares all the flags.
func (e *Entry) Register(f *cli.Flags) {
	e.RegisterUser(f)
	RegisterEnv(f, &e.Env)
	f.String(&e.Dir, "w, workdir", "run in `DIR` (default: the user's home)")
	f.Bool(&e.forceTTY, "tty", "give the command a terminal (default: if stdin and stdout are one)")
	f.Bool(&e.noTTY, "no-tty", "give it pipes")
}

// Run runs the rest of the command line in c, and ends with its exit code.
func (e *Entry) Run(ctx context.Context, env *cli.Env, c *container.Container) error {
	if e.forceTTY && e.noTTY {
		return fault.Usagef("--tty and --no-tty do not go together")
	}
	cmd := e.Command
	cmd.Argv, cmd.Streams = env.Rest, terminal.Standard()
	cmd.TTY = e.forceTTY || !e.noTTY && terminal.Is(os.Stdin) && terminal.Is(os.Stdout)
	if cmd.User == "" && c.Rootfs == "" && c.Unreadable == nil && env.Config.JoinAsSudoUser {
		cmd.User = os.Getenv("SUDO_USER")
	}
	code, err := session.Run(ctx, env.Containers, c, cmd)
	if err != nil {
		return err
	}
	return fault.Status(code)
}
