// Command sdme-upgrade replaces the installed tools with those of another release.
package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/release"
	"sdme/lib/text"
	"sdme/lib/toolset"
)

type options struct {
	check, yes, background bool
	version                string
	flags                  *cli.Flags
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "upgrade", Summary: "Replace the installed tools with another release's",
		Usage: "[TOOL...] [--check] [-y] [--version V]", MaxArgs: cli.Many, Args: "@tools",
		About: `
Downloads and verifies every tool before it replaces any. If the upgrade is
interrupted, all tools still run, and the next upgrade finishes it. Files that
belong to a package manager are left alone. The update_check settings say where
releases are.`,
		Examples: "sudo sdme upgrade --check\nsudo sdme upgrade -y\nsudo sdme upgrade fs kube --version 0.2.0",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	o.flags = f
	f.Bool(&o.check, "check", "only report whether there is a newer release")
	f.Bool(&o.yes, "y, yes", "do not ask")
	f.String(&o.version, "version", "install the release `V`, even if it is older (default: the latest)")
	f.Bool(&o.background, strings.TrimPrefix(release.CheckFlag, "--"), "")
}

func (o *options) run(ctx context.Context, env *cli.Env, names []string) (err error) {
	from := site{env.Config}
	if o.background {
		return refresh(ctx, env, from)
	}
	version, chosen := o.version, o.flags.Given("version")
	if err := from.check(!chosen, !o.check); err != nil {
		return err
	}
	if !chosen {
		version, err = from.latest(ctx)
	} else if version, err = parseVersion(version); err != nil {
		err = fault.Usagef("%w", err)
	}
	if err != nil {
		return err
	}
	order := release.Compare(version, toolset.Version)
	if o.check || order < 0 && !chosen {
		_, err := fmt.Printf("%s is installed; %s is %s\n", toolset.Version, version,
			[...]string{"older", "the same", "newer"}[order+1])
		return err
	}
	tools, err := installed(ctx, env, names)
	if err != nil {
		return err
	}
	sums, err := from.checksums(ctx, version)
	if err != nil {
		return err
	}
	for _, t := range tools {
		if t.url, t.sum, err = from.locate(t.name, version, sums); err != nil {
			return err
		}
	}
	// Checksums, and not versions, decide which tools still need replacing.
	if tools = slices.DeleteFunc(tools, (*tool).isCurrent); len(tools) == 0 {
		_, err := fmt.Printf("%s is installed already\n", version)
		return err
	}
	verb, names := "upgrade", nil
	if order < 0 {
		verb = "downgrade"
	}
	for _, t := range tools {
		names = append(names, t.name)
	}
	if !o.yes {
		if err := env.Confirm(ctx, fmt.Sprintf("%s %s to %s?", verb, text.And(names), version), "-y"); err != nil {
			return err
		}
	}
	if err := replace(ctx, env, from, tools); err != nil {
		return err
	}
	_ = release.Record(env.Config, "") // at worst the banner shows once more
	_, err = fmt.Printf("%sd %s to %s\n", verb, text.And(names), version)
	return err
}

// refresh is the background update check. Its time is recorded even if it fails, so that an offline
// host does not try at every command.
func refresh(ctx context.Context, env *cli.Env, from site) error {
	held, err := lock.In(env.Config.Datadir).Try("host", "update-check", lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	last := release.Last(env.Config)
	if !last.Due(env.Config) {
		return nil
	}
	sweep()
	if err := release.Record(env.Config, last.Latest); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 8*time.Second)
	defer cancel()
	latest, err := from.latest(ctx)
	if err != nil {
		return err
	}
	return release.Record(env.Config, latest)
}
