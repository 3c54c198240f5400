// Command sdme-mount is plumbing: a container's unit runs it to assemble the
// container's root, and to take it down.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
)

func main() {
	cli.Main(cli.Verb{
		Name:  "mount",
		About: "Run by sdme@NAME.service, not by people.",
		Verbs: []cli.Verb{{
			Name: "up", Summary: "Assemble a container's root",
			Usage: "DATADIR NAME RESOLV.CONF", MinArgs: 3, MaxArgs: 3, MendsConfig: true,
			Examples: "sdme-mount up /var/lib/sdme web /etc/resolv.conf",
			Run: onContainer(func(ctx context.Context, c *container.Container, args []string) error {
				return c.MountRoot(ctx, args[0])
			}),
		}, {
			Name: "down", Summary: "Take a container's root down",
			Usage: "DATADIR NAME", MinArgs: 2, MaxArgs: 2, MendsConfig: true,
			Examples: "sdme-mount down /var/lib/sdme web",
			Run: onContainer(func(ctx context.Context, c *container.Container, _ []string) error {
				return c.UnmountRoot(ctx)
			}),
		}},
	})
}

// onContainer finds the container by the unit's arguments, whatever the configuration says now.
func onContainer(do func(context.Context, *container.Container, []string) error) func(context.Context, *cli.Env, []string) error {
	return func(ctx context.Context, env *cli.Env, args []string) error {
		env.Config.Datadir = args[0]
		env.Use(env.Config)
		c, err := env.Containers.Get(args[1])
		if err != nil {
			return err
		}
		return do(ctx, c, args[2:])
	}
}
