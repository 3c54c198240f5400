// Command sdme-undo takes an apply back.
package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/size"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-try/internal/history"
	"sdme/sdme-try/internal/host"
)

type options struct {
	yes, force, dryRun, list bool
	listing                  cli.Listing
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "undo", Summary: "Put back what an apply changed on the host",
		Usage: "[ID] [OPTIONS]\n--list", Args: "@undo", MaxArgs: 1,
		About: `
Puts back what the last apply, or the one with this ID, replaced or deleted, and
removes what it added: all of that or, after an error, nothing. It also takes
back an apply that was interrupted.

If the host has changed one of the paths since, nothing is undone. With -f those
changes are lost, but files that the host has added to a new directory stay.

The setting undo_keep says how many applies can be undone.`,
		Examples: "sudo sdme undo\nsudo sdme undo --list\nsudo sdme undo 7 --dry-run",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.yes, "y, yes", "do not ask")
	f.Bool(&o.force, "f, force", "override the host's changes, except to package databases and account files")
	f.Bool(&o.dryRun, "dry-run", "list what would change, and change nothing")
	f.Group("Listing")
	f.Bool(&o.list, "list", "list the applies that can be undone")
	o.listing.Register(f)
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	switch {
	case o.list && len(args) > 0:
		return fault.Usagef("--list takes no ID")
	case o.list:
		return list(ctx, env, o.listing)
	case o.listing != cli.Listing{}:
		return fault.Usagef("--json and --quiet go with --list")
	}
	id := 0
	if len(args) > 0 {
		if id, _ = strconv.Atoi(args[0]); id < 1 {
			return fault.Usagef("%q is not the ID of an apply", args[0]).Hint("list them with: sdme undo --list")
		}
	}
	h, err := host.Lock(ctx, env)
	if err != nil {
		return err
	}
	defer h.Unlock()
	if id, err = choose(ctx, h, id); err != nil {
		return err
	}
	v, err := h.PlanUndo(ctx, id)
	if err != nil {
		return err
	}
	if o.dryRun {
		for _, step := range v.Back {
			kind := map[[2]bool]string{{false, true}: "A", {true, false}: "D"}[[2]bool{step.Had, step.Has}]
			fmt.Printf("%s\t%s\n", cmp.Or(kind, "M"), text.Printable(step.Path))
		}
	}
	hint := "undo any later apply first (see: sdme undo --list)"
	if err := host.CheckConflicts(v.Conflicts, o.force, hint); err != nil || o.dryRun {
		return err
	}
	if !o.yes {
		question := fmt.Sprintf("undo %d, from %s: %s?", id, v.Time.Format(time.DateTime), describe(v.Record))
		if err := env.Confirm(ctx, question, "-y"); err != nil {
			return err
		}
	}
	return h.Undo(ctx, v)
}

// choose returns the apply to undo. One that was interrupted comes before all others.
func choose(ctx context.Context, h *host.Host, named int) (int, error) {
	ids := h.Data.Applies()
	switch unfinished := h.Unfinished(); {
	case unfinished != 0 && (named == 0 || named == unfinished):
		return unfinished, h.Settle(ctx, unfinished)
	case named != 0:
		return named, h.CheckFinished()
	case len(ids) == 0:
		return 0, fault.Errorf("there is no apply to undo").Hint("undo takes back what sdme apply or sdme try applied")
	}
	return ids[len(ids)-1], nil
}

func describe(r *history.Record) string {
	return text.Printable(cmp.Or(r.Command, "an apply that changed nothing"))
}

// row is an apply in the JSON output.
type row struct {
	ID      int    `json:"id"`
	Time    int64  `json:"time"`
	Command string `json:"command"`
	// Size is that of the old files that are kept.
	Size        int64 `json:"size"`
	Interrupted bool  `json:"interrupted"`
}

func list(ctx context.Context, env *cli.Env, listing cli.Listing) error {
	h := history.History{Data: env.Containers.Data()}
	var rows []row
	for _, id := range h.Data.Applies() {
		r, err := h.Read(id)
		if err != nil {
			env.Warnf("%v", err)
			continue
		}
		bytes, _ := tree.Size(ctx, h.Data.Undo(id)) // the size is only displayed
		rows = append(rows, row{id, r.Time.Unix(), r.Command, bytes, h.Data.ApplyIsUnfinished(id)})
	}
	return cli.List(env, listing, rows,
		cli.Column[row]{Header: "ID", Cell: func(r row) string { return strconv.Itoa(r.ID) }},
		cli.Column[row]{Header: "TIME", Cell: func(r row) string { return time.Unix(r.Time, 0).Format(time.DateTime) }},
		cli.Column[row]{Header: "SIZE", Cell: func(r row) string { return size.Bytes(r.Size).Human() }},
		cli.Column[row]{Header: "INTERRUPTED", Optional: true, Cell: func(r row) string {
			return cli.Yes(r.Interrupted)
		}},
		cli.Column[row]{Header: "COMMAND", Cell: func(r row) string { return r.Command }})
}
