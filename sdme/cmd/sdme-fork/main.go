// Command sdme-fork makes a container from another.
package main

import (
	"context"
	"fmt"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/launch"
	"sdme/lib/name"
)

type options struct {
	started bool
	boot    container.Boot
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "fork", Summary: "Make a container from another, or from a snapshot",
		Usage: "NAME[@SNAP] NEW [--started]", Args: "@state -", MinArgs: 2, MaxArgs: 2,
		About: `
The new container starts with the files and settings of the first, which is
frozen while its changes are copied. It has its own identity and user IDs. It
publishes no ports and is not enabled.

Binds are not copied, so the two share them. An app's volumes start afresh.`,
		Examples: "sudo sdme fork dev experiment --started\nsudo sdme fork dev@before old",
		Flags: func(f *cli.Flags) {
			f.Bool(&opts.started, "started", "also start it")
			launch.RegisterBoot(f, &opts.boot)
		},
		Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	if err := name.Check("container", args[1]); err != nil {
		return err
	}
	parent, err := env.Containers.FindSource(args[0])
	if err != nil {
		return err
	}
	c, err := parent.Fork(ctx, args[1])
	if err != nil {
		return err
	}
	launch.NoteBinds(env, parent, "are not copied")
	if len(parent.Ports) > 0 {
		env.Notef("the published ports stay with %s", parent.Name)
	}
	if o.started {
		if err := launch.StartOrRemove(ctx, c, o.boot); err != nil {
			return err
		}
	}
	_, err = fmt.Println(c.Name)
	return err
}
