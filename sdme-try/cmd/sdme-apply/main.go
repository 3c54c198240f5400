// Command sdme-apply makes the host's files what a clone's are.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"path"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/review"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/sdme-try/internal/history"
	"sdme/sdme-try/internal/host"
	"sdme/sdme-try/internal/plan"
)

type options struct {
	yes, force, dryRun, json bool
	plan.Selection
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "apply", Summary: "Make the host's files what a clone's are",
		Usage: "NAME [OPTIONS] [-- PATH...]", Args: "@state @files", MinArgs: 1, MaxArgs: cli.Many,
		About: `
Shows what a clone of the host has changed, asks, and makes the same changes on
the host: all of them or, after an error, none. It prints the ID that undo
takes. A running clone is frozen meanwhile.

If the host has changed one of the paths since the clone was made, nothing is
applied. The clone's identity, sdme's own files and what a boot writes are never
applied. Changes under /boot are refused unless you name them.

No service is started or restarted. The commands that would do so are printed.`,
		Examples: `
sudo sdme apply dev --dry-run
sudo sdme apply dev -y -- /etc/nginx
sudo sdme apply dev --exclude /var/cache --exclude '*.bak'`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.yes, "y, yes", "do not ask")
	f.Bool(&o.force, "f, force", "override the host's changes, except to package databases and account files")
	f.Bool(&o.dryRun, "dry-run", "list what would change, and change nothing")
	f.Func("exclude", "leave out the paths or names that match `GLOB`, with all below them", func(glob string) error {
		o.Exclude = append(o.Exclude, path.Clean(glob))
		_, err := path.Match(glob, "")
		return err
	})
	f.Bool(&o.json, "json", "print the ID, the changes and the conflicts as JSON")
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	if err := c.Damage(); err != nil {
		return err
	} else if !c.IsClone() {
		return fault.Errorf("%q is not a clone of the host", c.Name).Hint("copy files out of it with: sdme cp")
	}
	thaw, err := c.Freeze(ctx)
	if err != nil {
		return err
	}
	defer thaw()
	side, err := review.Open(ctx, env.Containers, c, true)
	if err != nil {
		return err
	}
	defer side.Close()
	if o.Paths, err = review.ResolvePaths(env, args[1:], side.Mounts(), side.Start, side.Now); err != nil {
		return err
	}
	p, err := plan.Make(ctx, side, o.Selection)
	if err != nil {
		return err
	}
	id, err := o.apply(ctx, env, side, p)
	if failed := o.print(id, p); err == nil {
		err = failed
	}
	return err
}

// apply returns the ID of the apply, which is 0 if nothing was applied.
func (o *options) apply(ctx context.Context, env *cli.Env, side *review.Side, p *plan.Plan) (int, error) {
	if !o.dryRun { // the question would be pointless
		if err := (history.History{Data: env.Containers.Data()}).CheckFinished(); err != nil {
			return 0, err
		}
	}
	if !p.Summary.Empty() {
		p.Summary.AddNetwork(ctx, side.Container)
		p.Summary.Print(os.Stderr, terminal.Width(os.Stderr))
	}
	if err := host.CheckPlan(p, side.Name, o.force); err != nil {
		return 0, err
	}
	if len(p.Changes) == 0 {
		env.Notef("nothing to apply")
		return 0, nil
	} else if o.dryRun {
		return 0, nil
	} else if !o.yes {
		if err := env.Confirm(ctx, "apply this to the host?", "-y"); err != nil {
			return 0, err
		}
	}
	return host.Apply(ctx, env, side.Container, p, text.Shell(append([]string{"apply"}, os.Args[1:]...)...))
}

// result is the JSON output. ID is null if nothing was applied.
type result struct {
	ID        *int            `json:"id"`
	Changes   []change        `json:"changes"`
	Conflicts []plan.Conflict `json:"conflicts"`
	LeftOut   []review.Remark `json:"left_out"`
}

type change struct {
	Path   string `json:"path"`
	Change string `json:"change"`
}

func (o *options) print(id int, p *plan.Plan) error {
	if o.json {
		r := result{Changes: []change{}, Conflicts: cli.NonNil(p.Conflicts), LeftOut: cli.NonNil(p.Summary.LeftOut)}
		for _, c := range p.Changes {
			r.Changes = append(r.Changes, change{c.Path, c.Kind()})
		}
		if id != 0 {
			r.ID = &id
		}
		return cli.PrintJSON(r, false)
	}
	out := bufio.NewWriter(os.Stdout)
	if id != 0 {
		fmt.Fprintln(out, id)
	} else if o.dryRun {
		for _, c := range p.Changes {
			fmt.Fprintf(out, "%s\t%s\n", c.Kind(), text.Printable(c.Path))
		}
	}
	return out.Flush()
}
