// Command sdme-disable sets whether containers start with the host.
package main

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/spec"
)

func main() {
	cli.Main(cli.Verb{
		Name: "disable", Summary: "Do not start containers when the host boots",
		Args:  "@state",
		Usage: "NAME...", MinArgs: 1, MaxArgs: cli.Many,
		About:    "A running container keeps running.",
		Examples: "sudo sdme disable web db",
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			return env.EachContainer(ctx, names, func(c *container.Container) error {
				return c.Update(ctx, func(s *spec.Spec) { s.Enabled = false })
			})
		},
	})
}
