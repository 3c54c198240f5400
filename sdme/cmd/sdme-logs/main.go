// Command sdme-logs shows a container's journal.
package main

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/launch"
	"sdme/lib/tree"
)

type options struct {
	host, network bool
	oci           launch.AppChoice
	listing       cli.Listing
	flags         *cli.Flags
	selection     selection
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "logs", Summary: "Show a container's journal, or what its apps wrote",
		Args:  "@state",
		Usage: "NAME [--host | --oci [APP]] [JOURNALCTL ARGS...]\nNAME --network [--json]", MinArgs: 1, MaxArgs: 1,
		Rest:        cli.AfterArgs,
		RunsCommand: true,
		About: `
Works on running and stopped containers. For a container that has never booted,
it shows the same as --host.

With --oci, and for a container of sdme run, it prints exactly what the app
wrote, of which at least the last 32 MiB are kept. A flag of journalctl that is
not listed below makes --oci read the journal instead.`,
		Examples: `
sudo sdme logs web -f
sudo sdme logs web -u nginx --since today
sudo sdme logs web --oci -f
sudo sdme logs web --host -n 20
sudo sdme logs agent --network`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.host, "host", "show the log of the container's unit on the host")
	f.Bool(&o.network, "network", "list what it has asked its gateway for, and what was refused")
	o.selection.register(f)
	o.listing.Register(f)
	o.flags = f
	o.oci.Register(f, "show only what its apps wrote, or the app `APP`")
}

// apps names the apps that are asked for.
func (o *options) apps(env *cli.Env, c *container.Container) (names []string, err error) {
	if !o.oci.Given() && c.Run && !o.host {
		return c.AppNames(), nil
	} else if !o.oci.Given() {
		return nil, nil
	} else if err := o.oci.TakeAppName(env, c); err != nil {
		return nil, err
	} else if o.host {
		return nil, fault.Usagef("--oci and --host do not go together")
	}
	names = c.AppNames()
	if o.oci.Name != "" || len(names) == 0 {
		names = []string{o.oci.Name}
		_, err = c.ChooseApp(o.oci.Name)
	}
	return names, err
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	switch {
	case o.network:
		return o.listConnections(ctx, env, c)
	case o.flags.Given("json") || o.flags.Given("json-pretty"):
		return fault.Usagef("--json is for --network").Hint("for the journal, use: -o json")
	}
	apps, err := o.apps(env, c)
	if err != nil {
		return err
	}
	if len(apps) > 0 {
		if err := o.printOutput(ctx, env, c, apps); c.NoBoot || !errors.Is(err, errNeedsJournal) {
			return err
		}
	}
	if env.Rest = append(o.selection.journalArgs(), env.Rest...); o.listing.Quiet {
		env.Rest = append([]string{"--quiet"}, env.Rest...)
	}
	journalctl, err := host.Program("journalctl", "systemd")
	if err != nil {
		return err
	}
	var units []string
	for _, name := range apps {
		units = append(units, "--unit="+app.Unit(name))
	}
	source := env.Host.JournalArgs(c.Units()...)
	if !o.host {
		if dir := c.OpenJournal(ctx); dir != nil {
			defer dir.Close()
			// journalctl gets the open directory, because the container could redirect a path with a
			// symlink.
			if _, err := unix.FcntlInt(dir.Fd(), unix.F_SETFD, 0); err != nil {
				return err
			}
			source = append(units, "--directory="+tree.FDPath(dir))
		} else {
			env.Notef("%q has no journal of its own, so this is its unit's on the host", c.Name)
		}
	}
	env.Host.Close()
	return unix.Exec(journalctl, append(append([]string{"journalctl"}, source...), env.Rest...), os.Environ())
}
