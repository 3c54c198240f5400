// Command sdme-join opens a shell in a container.
package main

import (
	"context"
	"fmt"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/launch"
)

type options struct {
	launch.Entry
	start bool
	boot  container.Boot
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "join", Summary: "Log in to a container",
		Args:  "@state",
		Usage: "NAME [OPTIONS] [--] [COMMAND...]", MinArgs: 1, MaxArgs: 1, Rest: cli.AfterArgs, RunsCommand: true,
		About: `
Runs the user's login shell, or the command, in a login session. If the
container's D-Bus does not answer, join enters its namespaces directly, and says
so.`,
		Examples: "sudo sdme join dev\nsudo sdme join dev --start --user root\nsudo sdme join dev -- top",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	o.Register(f)
	f.Bool(&o.start, "start", "start the container if it is stopped")
	launch.RegisterBoot(f, &o.boot)
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	status, err := c.Status(ctx)
	if err == nil && !status.Up() {
		if !o.start {
			err = env.Confirm(ctx, fmt.Sprintf("%q is not running; start it?", c.Name), "--start")
		}
		if o.boot.Eager = true; err == nil {
			err = c.Start(ctx, o.boot)
		}
	}
	if err != nil {
		return err
	}
	o.Login = true
	return o.Run(ctx, env, c)
}
