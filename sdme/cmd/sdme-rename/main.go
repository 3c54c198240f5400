// Command sdme-rename gives a container another name.
package main

import (
	"context"

	"sdme/lib/cli"
)

func main() {
	cli.Main(cli.Verb{
		Name: "rename", Summary: "Give a container another name",
		Usage: "OLD NEW", Args: "@state -", MinArgs: 2, MaxArgs: 2,
		About: `
The container must be stopped. Its volumes, units and snapshots go with it. Its
host name changes too, unless you have chosen another. Its machine ID stays.`,
		Examples: "sudo sdme stop web\nsudo sdme rename web web-old",
		Run: func(ctx context.Context, env *cli.Env, args []string) error {
			c, err := env.Containers.Find(args[0])
			if err != nil {
				return err
			}
			return c.Rename(ctx, args[1])
		},
	})
}
