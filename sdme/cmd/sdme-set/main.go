// Command sdme-set changes a container's limits.
package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/launch"
	"sdme/lib/spec"
)

type options struct {
	limits spec.Limits
	allow  []string
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "set", Summary: "Change a container's limits, also while it runs",
		Args:  "@state",
		Usage: "NAME [--memory SIZE] [--cpus N] [--cpu-weight W] [--disk SIZE]", MinArgs: 1, MaxArgs: 1,
		About: `
A limit that is not given is removed. The exception is --disk on its own, which
only grows the disk of a container that was created with one. The command prints
the limits that now apply.`,
		Examples: "sudo sdme set web --memory 2G --cpus 1.5\nsudo sdme set web    # no limits",
		Flags: func(f *cli.Flags) {
			launch.RegisterLimits(f, &opts.limits)
			launch.RegisterAllow(f, &opts.allow)
		}, Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	if len(o.allow) > 0 {
		if err := c.SetAllowed(ctx, o.allow); err != nil {
			return err
		}
		if fmt.Println("allow:", strings.Join(c.Allow, ",")); o.limits == (spec.Limits{}) {
			return nil
		}
	}
	if o.limits.Disk != 0 {
		err = c.GrowDisk(ctx, o.limits.Disk)
	}
	if err == nil && (o.limits.Disk == 0 || o.limits != spec.Limits{Disk: o.limits.Disk}) {
		err = c.SetLimits(ctx, o.limits)
	}
	if err != nil {
		return err
	}
	memory, cpus, weight, disk := c.Limits.Strings()
	_, err = fmt.Printf("memory: %s\ncpus: %s\ncpu-weight: %s\n", cmp.Or(memory, "unlimited"),
		cmp.Or(cpus, "unlimited"), cmp.Or(weight, "default"))
	if disk != "" {
		_, err = fmt.Printf("disk: %s\n", disk)
	}
	return err
}
