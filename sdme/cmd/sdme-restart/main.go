// Command sdme-restart stops containers and starts them again.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/launch"
)

type options struct {
	launch.Stopping
	all  bool
	boot container.Boot
}

func main() {
	opts := options{Stopping: launch.Stopping{Restarting: true}}
	cli.Main(cli.Verb{
		Name: "restart", Summary: "Stop containers and start them again",
		Args:  "@state",
		Usage: "NAME... | --all  [--term | --kill]", MaxArgs: cli.Many,
		About:    "A container that could not start again, as when the source of a bind is gone,\nis left running.",
		Examples: "sudo sdme restart web\nsudo sdme restart --all --kill",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.all, "a, all", "restart every running container")
	o.Register(f)
	launch.RegisterBoot(f, &o.boot)
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	return o.Each(ctx, env, names, o.all, func(c *container.Container) error {
		env.Progressf("starting %s", c.Name)
		return c.Start(ctx, o.boot)
	})
}
