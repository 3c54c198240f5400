// Command sdme-diff shows what a container changed.
package main

import (
	"context"
	"slices"
	"strings"

	"sdme/lib/changes"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/text"
	"sdme/lib/tree"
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

A relative PATH starts at the current directory.`,
		Examples: `
sudo sdme diff dev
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
	var sides []*side
	for name := range strings.SplitSeq(args[0], "..") {
		if len(sides) == 2 {
			return fault.Usagef("%q is neither NAME nor FROM..TO", args[0])
		}
		s, err := openSide(ctx, env, name, !o.all)
		if err != nil {
			return err
		}
		defer s.close()
		sides = append(sides, s)
	}
	first, last := sides[0], sides[len(sides)-1]
	from := first.now
	if len(sides) == 1 {
		from = first.start
	}
	binds := slices.Concat(first.AllBinds(), last.AllBinds())
	paths, err := resolvePaths(env, args[1:], binds, from, last.now)
	if err != nil {
		return err
	}
	noise, found, hidden := changes.NewNoise(first.start, last.start), false, false
	for _, bind := range binds {
		noise.MountPoint(bind.Container)
	}
	err = changes.Comparison{
		Enter: func(at string) bool {
			return slices.ContainsFunc(paths, func(p string) bool { return tree.Within(at, p) || tree.Within(p, at) })
		},
		Visit: func(c changes.Change) error {
			if !slices.ContainsFunc(paths, func(p string) bool { return tree.Within(c.Path, p) }) {
				return nil
			}
			if !o.all && (noise.Is(c, last.Written()) || len(sides) == 2 && isIdentityOrBoot(noise, c, first, last)) {
				hidden = true
				return nil
			}
			found = true
			return out.add(c)
		},
	}.Run(ctx, from, last.now)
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
func isIdentityOrBoot(noise *changes.Noise, c changes.Change, from, to *side) bool {
	if !to.start.Agrees(c.Path, c.New) {
		return false
	}
	return noise.Is(changes.Change{Path: c.Path, Old: c.New, New: c.Old}, from.Written()) ||
		(from.start.Seeded(c.Path) || to.start.Seeded(c.Path)) && from.start.Agrees(c.Path, c.Old)
}

// side is a container as it is now, and as it started out.
type side struct {
	now, start *changes.Stack
	*container.Container
	held *lock.Lock
}

// openSide opens a container for comparison. Its start is its base and, if seeded is set, what sdme
// put on top of that.
func openSide(ctx context.Context, env *cli.Env, name string, seeded bool) (s *side, err error) {
	var c *container.Container
	if c, err = env.Containers.Find(name); err != nil {
		return nil, err
	}
	s = &side{Container: c}
	if s.held, err = c.Lock(ctx, lock.Shared); err == nil {
		err = c.CheckMountable()
	}
	if err == nil {
		s.now, err = changes.Open(c.Layers(), true)
	}
	if err == nil {
		s.now.IDs = c.IDs
		s.start, err = changes.Open(c.Seed(), seeded)
	}
	if err == nil && c.IsClone() {
		s.start.Empty, err = env.Containers.PrivatePaths()
	}
	if err != nil {
		s.close()
		return nil, err
	}
	for _, point := range s.now.Skipped {
		env.Warnf("the host no longer has %s, so the changes of %q there are not shown", text.Printable(point), c.Name)
	}
	return s, nil
}

func (s *side) close() {
	for _, stack := range []*changes.Stack{s.now, s.start} {
		if stack != nil {
			stack.Close()
		}
	}
	s.held.Release()
}
