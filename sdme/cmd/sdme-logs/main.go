// Command sdme-logs shows a container's journal.
package main

import (
	"context"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/host"
	"sdme/lib/tree"
)

type options struct{ host bool }

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "logs", Summary: "Show a container's journal",
		Usage: "NAME [--host] [JOURNALCTL ARGS...]", MinArgs: 1, MaxArgs: 1, Rest: cli.AfterArgs, RunsCommand: true,
		About: `
Works on running and stopped containers. For one that never booted it shows what
--host does.`,
		Examples: "sudo sdme logs web -f\nsudo sdme logs web -u nginx --since today\nsudo sdme logs web --host -n 20",
		Flags:    opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.host, "host", "show the log of the container's unit on the host")
}

func (o *options) run(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	journalctl, err := host.Program("journalctl", "systemd")
	if err != nil {
		return err
	}
	source := env.Host.JournalArgs(c.Units()...)
	if !o.host {
		if dir := findJournal(ctx, c); dir != nil {
			defer dir.Close()
			// journalctl gets the open folder, as the container could redirect a path.
			if _, err := unix.FcntlInt(dir.Fd(), unix.F_SETFD, 0); err != nil {
				return err
			}
			source = []string{"--directory=" + tree.FDPath(dir)}
		} else {
			env.Notef("%q has no journal of its own, so this is its unit's on the host", c.Name)
		}
	}
	env.Host.Close()
	return unix.Exec(journalctl, append(append([]string{"journalctl"}, source...), env.Rest...), os.Environ())
}

// findJournal opens the folder that holds the container's journal files, if any does.
func findJournal(ctx context.Context, c *container.Container) *os.File {
	const kept, volatile = "/var/log/journal", "/run/log/journal"
	if leader, err := c.Leader(ctx); err == nil {
		defer leader.Close()
		for _, path := range []string{kept, volatile} {
			if dir := openJournal(leader.Root, path); dir != nil {
				return dir
			}
		}
	}
	layer, path := container.Holding(c.Layers(), kept)
	upper, err := tree.OpenRoot(layer.Upper())
	if err != nil {
		return nil
	}
	defer upper.Close()
	return openJournal(upper, path)
}

func openJournal(root *tree.Root, path string) *os.File {
	machines, _ := root.ReadDir(path) // what cannot be read has no journal
	for _, machine := range machines {
		files, _ := root.ReadDir(path + "/" + machine)
		for _, file := range files {
			if strings.Contains(file, ".journal") {
				dir, _ := root.Open(path, unix.O_RDONLY|unix.O_DIRECTORY)
				return dir
			}
		}
	}
	return nil
}
