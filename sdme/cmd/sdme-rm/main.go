// Command sdme-rm removes containers.
package main

import (
	"context"
	"slices"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

type options struct{ all, force bool }

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "rm", Summary: "Remove containers, with all of their changes",
		Args:  "@state",
		Usage: "NAME... | --all  [-f]", MaxArgs: cli.Many,
		About: `
A running container is stopped first. It is shut down cleanly if it can write to
the host through a bind, and is killed otherwise. Names must be given in full.`,
		Examples: "sudo sdme rm web\nsudo sdme rm --all -f",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.all, "a, all", "remove every container, after asking")
	f.Bool(&o.force, "f, force", "do not ask")
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	return cli.Remove(ctx, env, names, o.all, o.force, env.Containers.Names, env.Containers.Get,
		func(c *container.Container) error {
			env.Progressf("removing %s", c.Name)
			if err := c.Remove(ctx); err != nil {
				return err
			}
			if dir := env.Containers.VolumesDir(c.Name); slices.ContainsFunc(c.Binds,
				func(b spec.Bind) bool { return tree.Within(b.Host, dir) }) {
				env.Notef("its volumes stay in %s", dir)
			}
			return nil
		})
}
