// Command sdme-stop shuts containers down.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/launch"
)

type options struct {
	launch.Stopping
	all bool
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "stop", Summary: "Shut containers down",
		Args:  "@state",
		Usage: "NAME... | --all  [--term | --kill]", MaxArgs: cli.Many,
		About: `
Asks each container to power off, and returns when its processes and mounts are
gone. A container that takes longer than stop_timeout_graceful is reported, but
is not killed.`,
		Examples: "sudo sdme stop web\nsudo sdme stop --all --kill",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.all, "a, all", "stop every running container")
	o.Register(f)
	f.Refuse("t, time, timeout", "to end it at once, use --kill; the times are the settings stop_timeout_*")
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	return o.Each(ctx, env, names, o.all, func(*container.Container) error { return nil })
}
