// Command sdme-mount is run by a container's units, and not by users. It mounts and unmounts the
// container's root, sets up its network, and removes temporary containers.
package main

import (
	"context"
	"errors"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/systemd"
)

func main() {
	launch := step("launch", "Become nspawn, with clocks of its own and its pod's network", "-- NSPAWN...", 1,
		func(_ context.Context, c *container.Container, argv []string) error {
			return c.Launch(argv)
		})
	boot := step("boot", "Do up and then launch", "RESOLV.CONF -- NSPAWN...", 2,
		func(ctx context.Context, c *container.Container, args []string) error {
			return c.MountAndLaunch(ctx, args[0], args[1:])
		})
	filters := cli.Plumbing("filters", "Record the system call filters of nspawn", "", 0, nil)
	filters.Usage, filters.MinArgs = "-- NSPAWN...", 1
	filters.Run = func(ctx context.Context, _ *cli.Env, argv []string) error {
		return container.RecordFilters(ctx, argv)
	}
	launch.MaxArgs, boot.MaxArgs, filters.MaxArgs = cli.Many, cli.Many, cli.Many
	container.RunStage()
	cli.Main(cli.Verb{
		Name:     "mount",
		About:    "Run by sdme@NAME.service, not by people.",
		Examples: "sdme-mount up /var/lib/sdme web /etc/resolv.conf",
		Verbs: []cli.Verb{
			step("up", "Assemble a container's root", "RESOLV.CONF", 1,
				func(ctx context.Context, c *container.Container, args []string) error {
					return c.MountRoot(ctx, args[0])
				}),
			launch, boot, filters,
			step("connect", "Connect a nested container to its gateway", "RESOLV.CONF", 1,
				func(ctx context.Context, c *container.Container, args []string) error {
					return c.ConnectNested(ctx, args[0])
				}),
			step("online", "Wait for its address, and tell its zone", "", 0,
				func(ctx context.Context, c *container.Container, _ []string) error {
					return errors.Join(c.OpenSysctls(ctx), c.AwaitAddress(ctx))
				}),
			step("forward", "Hold its published ports", "", 0,
				func(ctx context.Context, c *container.Container, _ []string) error {
					return c.ForwardPorts(ctx, systemd.Ready)
				}),
			step("cron", "Start a run of a CronJob", "", 0,
				func(ctx context.Context, c *container.Container, _ []string) error { return c.StartCronRun(ctx) }),
			cli.Plumbing("cleanup", "Wait for a command to end, and remove its temporary containers", "", 0,
				func(ctx context.Context, env *cli.Env, owner string, _ []string) error {
					return env.Containers.CleanUpAfter(ctx, owner)
				}),
			step("down", "Take its root down", "", 0,
				func(ctx context.Context, c *container.Container, _ []string) error { return c.TakeDown(ctx) }),
		},
	})
}

func step(
	name, summary, usage string, args int, do func(context.Context, *container.Container, []string) error,
) cli.Verb {
	return cli.Plumbing(name, summary, usage, args,
		func(ctx context.Context, env *cli.Env, name string, args []string) error {
			c, err := env.Containers.Get(name)
			if err != nil {
				return err
			}
			return do(ctx, c, args)
		})
}
