// Command sdme-new makes a container, boots it and logs in.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/launch"
	"sdme/lib/text"
)

type options struct {
	launch.Options
	entry  launch.Entry
	detach bool
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "new", Summary: "Create a container, boot it and log in",
		Usage: "[NAME] [OPTIONS] [-- COMMAND...]", MaxArgs: 1, Rest: cli.AfterDashes, RunsCommand: true,
		About: `
Without -r, the container is a clone of this machine. It sees the same files,
and its changes to them stay in the clone, except under a bind (-b).

By default a clone shares the host's network, so it can reach the host's
loopback services and abstract sockets, and what it does through them is real.
If the host changes a file while the clone runs, the kernel leaves it undefined
which version the clone sees.

In a clone, the shell or command starts in the current directory.
The container keeps running when the shell ends, unless --rm is given.`,
		Examples: `
sudo sdme new --rm                          # a shell in a throw-away clone
sudo sdme new dev -b ~/src:/src             # return with: sdme join dev
sudo sdme new --rm -r debian -- cat /etc/os-release`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.Spec.Ephemeral, "rm", "remove the container when the shell or command ends")
	f.Bool(&o.detach, "d, detach", "do not log in; print the container's name once it has booted")
	o.entry.RegisterSession(f)
	o.Register(f)
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	if o.Spec.Ephemeral && o.Spec.Enabled {
		return fault.Usagef("--rm and --enable do not go together")
	}
	if o.detach && len(env.Rest) > 0 {
		return fault.Usagef("with -d, new runs no command").
			Hint("afterwards, use: sdme exec NAME systemd-run %s", text.Shell(env.Rest...))
	}
	o.Spec.Detached, o.Dir = o.detach && o.Spec.Ephemeral, o.entry.Dir
	c, err := o.Create(ctx, env, args)
	if err != nil {
		return err
	}
	if o.detach {
		if err := launch.StartOrRemove(ctx, c, o.Boot); err != nil {
			return err
		}
		_, err := fmt.Println(c.Name)
		return err
	}
	if c.App != "" && len(env.Rest) > 0 {
		env.Notef("this runs in %s around the app %s; to run it in the app's image: sdme run --rm %s",
			cmp.Or(c.AppBase, "a clone of this machine"), c.App, text.Shell(append([]string{c.Rootfs}, env.Rest...)...))
	}
	o.Boot.Eager, o.entry.Login = true, true
	if c.Ephemeral {
		return o.runOnce(ctx, env, c)
	}
	env.Notef("starting %s", c.Name)
	if err := c.Start(ctx, o.Boot); err != nil {
		return err
	}
	err = o.entry.Run(ctx, env, c)
	if status, _ := c.Status(ctx); status == container.Running {
		env.Progressf("%s keeps running; return with: sdme join %[1]s; remove it with: sdme rm %[1]s", c.Name)
	}
	return err
}

func (o *options) runOnce(ctx context.Context, env *cli.Env, c *container.Container) error {
	env.Progressf("starting %s", c.Name)
	if err := launch.StartOrRemove(ctx, c, o.Boot); err != nil {
		return err
	}
	result := o.entry.Run(ctx, env, c)
	launch.NoteRefusals(ctx, env, c.Connections)
	if err := c.Remove(context.WithoutCancel(ctx)); err != nil && !errors.Is(err, container.ErrNotFound) {
		return err
	}
	return result
}
