// Command sdme-enable sets whether containers start with the host.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/spec"
)

func main() {
	cli.Main(cli.Verb{
		Name: "enable", Summary: "Start containers whenever the host boots",
		Args:  "@state",
		Usage: "NAME...", MinArgs: 1, MaxArgs: cli.Many,
		About:    "Where PID 1 is not systemd, sdme host up starts the enabled containers.",
		Examples: "sudo sdme enable web db",
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			return env.EachContainer(ctx, names, func(c *container.Container) error {
				return c.Update(ctx, func(s *spec.Spec) { s.Enabled = true })
			})
		},
	})
}
