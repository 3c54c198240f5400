// Command sdme-create makes a container.
package main

import (
	"context"
	"fmt"

	"sdme/lib/cli"
	"sdme/lib/launch"
)

type options struct {
	launch.Options
	started bool
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "create", Summary: "Create a container, and print its name",
		Usage: "[NAME] [OPTIONS]", MaxArgs: 1,
		Examples: `
sudo sdme create dev                       # a clone of this machine
sudo sdme create web -r debian --started -b /srv/www:/var/www:ro
name=$(sudo sdme create -e MODE=test)`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.started, "started", "start it too, and remove it if it does not boot")
	o.Register(f)
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	c, err := o.Create(ctx, env, args)
	if err == nil && o.started {
		err = launch.StartOrRemove(ctx, c, o.Boot)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Println(c.Name)
	return err
}
