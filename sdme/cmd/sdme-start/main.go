// Command sdme-start boots containers.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/launch"
)

type options struct {
	all  bool
	boot container.Boot
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "start", Summary: "Boot containers",
		Args:  "@state",
		Usage: "NAME... | --all", MaxArgs: cli.Many,
		About: `
Returns when each container has booted. If a container is still booting at the
timeout, it is left running if its systemd answers, and is stopped otherwise.`,
		Examples: "sudo sdme start web db\nsudo sdme start --all -t 120",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.all, "a, all", "start every container")
	launch.RegisterBoot(f, &o.boot)
	f.Refuse("i, interactive, attach", "start it, and then use: sdme join NAME")
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) error {
	names, err := cli.NamesOrAll(names, o.all, func() (names []string, err error) {
		containers, err := env.Containers.List()
		for _, c := range containers {
			if len(c.Schedule) == 0 && c.RunOf == "" && !c.Suspended { // a job runs only when it is due, or is named
				names = append(names, c.Name)
			}
		}
		return names, err
	})
	if err != nil {
		return err
	}
	return env.EachContainer(ctx, names, func(c *container.Container) error {
		if err := c.SetStoppedByUser(ctx, false); err != nil {
			return err
		}
		env.Progressf("starting %s", c.Name)
		return c.Start(ctx, o.boot)
	})
}
