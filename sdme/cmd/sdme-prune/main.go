// Command sdme-prune removes what nothing uses.
package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/size"
	"sdme/lib/text"
	"sdme/lib/tree"
)

type options struct {
	dryRun, force, volumes, secrets, undo bool
	except                                []string
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "prune", Summary: "Remove what nothing uses",
		Usage: "[OPTIONS]",
		About: `
Lists the following with their sizes, asks, and removes them:

  - pods, images and root filesystems that nothing uses, except default_base_fs
  - broken containers that hold no changes
  - what failed builds and interrupted commands left behind

A container that is only stopped or failed stays. So does one whose state cannot
be read, with everything that it may need. Volumes, secrets and the old files
that undo needs hold your data, so they are listed separately and are removed
only with their own flags.`,
		Examples: "sudo sdme prune --dry-run\nsudo sdme prune -f --except fs:debian,ubuntu",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.dryRun, "dry-run", "list what would be removed, and remove nothing")
	f.Bool(&o.force, "f, force", "do not ask")
	f.List(&o.except, "except", "keep `[KIND:]NAME,...`, where KIND is as in the list")
	f.Bool(&o.volumes, "volumes", "also remove volumes that no container binds")
	f.Bool(&o.undo, "undo", "also remove the old files of applies, which then cannot be undone")
	f.Bool(&o.secrets, "secrets", "also remove secrets and config maps that no pod uses")
}

func (o *options) run(ctx context.Context, env *cli.Env, _ []string) error {
	for _, spared := range o.except {
		if kind, _, qualified := strings.Cut(spared, ":"); qualified && !slices.Contains(kinds, kind) {
			return fault.Usagef("--except: %q is not a kind", kind).Hint("the kinds are %s", text.And(kinds))
		}
	}
	found, err := findUnused(ctx, env)
	if err != nil {
		return err
	}
	var toRemove, kept []item
	for _, it := range found {
		bytes, _ := tree.Size(ctx, it.path) // something that has just been removed has size 0
		if info, err := os.Lstat(it.path); err == nil && info.Mode().IsRegular() {
			bytes = info.Size()
		}
		switch it.size = size.Bytes(bytes); {
		case slices.Contains(o.except, it.name) || slices.Contains(o.except, it.kind+":"+it.name):
		case it.remove == nil:
			env.Warnf("%s", it.advice)
		case it.flag == "--volumes" && !o.volumes, it.flag == "--secrets" && !o.secrets, it.flag == "--undo" && !o.undo:
			kept = append(kept, it)
		default:
			toRemove = append(toRemove, it)
		}
	}
	total := show(env, toRemove, kept)
	if len(toRemove) == 0 || o.dryRun {
		return nil
	}
	if !o.force {
		if err := env.Confirm(ctx, fmt.Sprintf("remove these %d, and free %s?", len(toRemove), total.Human()),
			"-f"); err != nil {
			return err
		}
	}
	return cli.Each(ctx, env, toRemove, func(it item) error { return it.remove() })
}

// show prints the items to remove on stdout, and those that are kept on stderr.
func show(env *cli.Env, toRemove, kept []item) (total size.Bytes) {
	row := func(it item) string {
		return fmt.Sprintf("%-10s %8s  %s", it.kind, it.size.Human(), text.Printable(it.name))
	}
	for _, it := range toRemove {
		fmt.Println(row(it))
		total += it.size
	}
	if len(toRemove) == 0 {
		env.Notef("nothing to remove")
	}
	if len(kept) > 0 {
		env.Notef("unused, but kept since they hold your data:")
	}
	for _, it := range kept {
		env.Notef("%s (%s removes it)", row(it), it.flag)
	}
	return total
}
