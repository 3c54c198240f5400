// Command sdme-diff shows what a container changed.
package main

import (
	"context"
	"slices"
	"strings"

	"sdme/lib/changes"
	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/review"
)

type options struct {
	format
	all, exitCode bool
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "diff", Summary: "Show what a container changed",
		Args:  "@state",
		Usage: "NAME [OPTIONS] [-- PATH...]\nFROM..TO [OPTIONS] [-- PATH...]", MinArgs: 1, MaxArgs: cli.Many,
		About: `
Lists the paths that were added (A), modified (M) or deleted (D) since the
container was created, or that differ between two containers. A change of
content, type, owner, mode or extended attributes counts. A change of time does
not.

For a clone, a path that the host has changed too is marked as a conflict. Each
NAME may be a snapshot, as NAME@SNAP. A relative PATH starts at the current
directory.`,
		Examples: `
sudo sdme diff dev --summary
sudo sdme diff dev -p -- /etc > etc.patch    # applies with: patch -p1
sudo sdme diff before..after --stat`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	o.format.register(f)
	f.Bool(&o.all, "all", "also show what sdme and the boot wrote")
	f.Bool(&o.exitCode, "exit-code", "exit with 1 if there are changes")
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	out, err := o.printer()
	if err != nil {
		return err
	}
	var sides []*review.Side
	for name := range strings.SplitSeq(args[0], "..") {
		if len(sides) == 2 {
			return fault.Usagef("%q is neither NAME nor FROM..TO", args[0])
		}
		c, err := env.Containers.FindSource(name)
		if err != nil {
			return err
		}
		side, err := review.Open(ctx, env.Containers, c, !o.all)
		if err != nil {
			return err
		}
		defer side.Close()
		sides = append(sides, side)
	}
	first, last := sides[0], sides[len(sides)-1]
	from := first.Now
	if len(sides) == 1 {
		from = first.Start
	}
	paths, err := review.ResolvePaths(env, args[1:], slices.Concat(first.Mounts(), last.Mounts()), from, last.Now)
	if err != nil {
		return err
	}
	noise, found, hidden := review.NoiseOf(sides...), false, false
	err = changes.Comparison{
		Enter: paths.Leads,
		Visit: func(c changes.Change) error {
			if !paths.Has(c.Path) {
				return nil
			}
			if !o.all && (noise.Is(c, last.Written()) || len(sides) == 2 && isIdentityOrBoot(noise, c, first, last)) {
				hidden = true
				return nil
			}
			found = true
			return out.add(c, len(sides) == 1 && last.Conflict(ctx, c) != "")
		},
	}.Run(ctx, from, last.Now)
	if err == nil && o.summary {
		out.overview.Finish(from, last.Now)
		if len(sides) == 1 {
			out.overview.AddNetwork(ctx, last.Container)
		}
	}
	if err == nil {
		err = out.finish()
	}
	if out.warnOfOmissions(env); hidden && !found && len(args) > 1 {
		env.Notef("only sdme or the boot has written there; --all shows that")
	}
	if err == nil && found && o.exitCode {
		return fault.Exit(fault.Failure)
	}
	return err
}

// isIdentityOrBoot reports whether two containers differ at a path only because each has its own
// identity, or because only the first has booted.
func isIdentityOrBoot(noise *changes.Noise, c changes.Change, from, to *review.Side) bool {
	if !to.Start.Agrees(c.Path, c.New) {
		return false
	}
	return noise.Is(changes.Change{Path: c.Path, Old: c.New, New: c.Old}, from.Written()) ||
		(from.Start.Seeded(c.Path) || to.Start.Seeded(c.Path)) && from.Start.Agrees(c.Path, c.Old)
}
