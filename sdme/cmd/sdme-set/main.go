// Command sdme-set changes a container's settings.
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
	edits  edits
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "set", Summary: "Change a container's limits, ports, binds and more",
		Args: "@state",
		Usage: "NAME [--memory SIZE] [--cpus N] [--cpu-weight W] [--disk SIZE]\n" +
			"NAME [-p PORT] [-b BIND] [-e K=V] [--restart POLICY] [--allow WHAT] ...", MinArgs: 1, MaxArgs: 1,
		About: `
Limits, ports and --allow change at once, even while the container runs. For the
rest, the command says if a restart is needed. It prints what now applies.

With any limit but --disk, or with no flag at all, the limits that are not given
are removed. --disk only grows the disk of a container that has one.`,
		Examples: `
sudo sdme set web --memory 2G --cpus 1.5
sudo sdme set web   # no limits
sudo sdme set web -p 8443:443 --unpublish 8080
sudo sdme set web -b /srv/www:/var/www:ro -e MODE=live`,
		Flags: func(f *cli.Flags) {
			opts.edits.register(f)
			launch.RegisterAllow(f, &opts.allow)
			f.Group("Limits")
			launch.RegisterLimits(f, &opts.limits)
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
		fmt.Println("allow:", strings.Join(c.Allow, ","))
	}
	if o.edits.given() {
		if err := o.edits.apply(ctx, env, c); err != nil {
			return err
		}
	}
	if (len(o.allow) > 0 || o.edits.given()) && o.limits == (spec.Limits{}) {
		return nil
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
