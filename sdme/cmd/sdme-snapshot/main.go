// Command sdme-snapshot saves and restores the files of containers.
package main

import (
	"context"
	"fmt"
	"time"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/launch"
	"sdme/lib/size"
	"sdme/lib/tree"
)

func main() {
	var listing cli.Listing
	cli.Main(cli.Verb{
		Name: "snapshot", Summary: "Save and restore the files of a container",
		About: `
A snapshot is a copy of what a container has changed, so its time and space do
not depend on the size of the base. It does not hold binds, volumes, settings or
running processes. A clone's snapshot does not hold the host's own files.

diff, cp, fork, fs commit and fs export read a snapshot as NAME@SNAP.`,
		Examples: `
sudo sdme snapshot create dev before
sudo sdme diff dev@before..dev
sudo sdme snapshot restore dev before`,
		Verbs: []cli.Verb{{
			Name: "create", Summary: "Take a snapshot, and print its name",
			Usage: "NAME [SNAP]", Args: "@state -", MinArgs: 1, MaxArgs: 2,
			About:    "A running container is frozen while its changes are copied.",
			Examples: "sudo sdme snapshot create dev before-upgrade", Run: create,
		}, {
			Name: "ls", Aliases: []string{"list"}, Summary: "List snapshots",
			Usage: "[NAME] [OPTIONS]", Args: "@state -", MaxArgs: 1,
			Examples: "sudo sdme snapshot ls dev", Flags: listing.Register,
			Run: func(ctx context.Context, env *cli.Env, args []string) error { return list(ctx, env, listing, args) },
		}, {
			Name: "restore", Summary: "Go back to a snapshot",
			Usage: "NAME SNAP", Args: "@state -", MinArgs: 2, MaxArgs: 2,
			About: `
Discards all that the container has changed since. To keep that, take another
snapshot first. A running container is restarted. The snapshots all stay.`,
			Examples: "sudo sdme snapshot restore dev before-upgrade", Run: restore,
		}, {
			Name: "rm", Summary: "Remove snapshots",
			Usage: "NAME SNAP...", Args: "@state -", MinArgs: 2, MaxArgs: cli.Many,
			Examples: "sudo sdme snapshot rm dev before-upgrade", Run: remove,
		}},
	})
}

func create(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	wanted := ""
	if len(args) > 1 {
		if wanted = args[1]; wanted == "" {
			return fault.Usagef("a name is empty")
		}
	}
	created, err := c.CreateSnapshot(ctx, wanted)
	if err != nil {
		return err
	}
	launch.NoteBinds(env, c, "are not in a snapshot")
	_, err = fmt.Println(created)
	return err
}

// row is a snapshot in the JSON output.
type row struct {
	Name      string `json:"name"`
	Container string `json:"container"`
	Created   int64  `json:"created"`
	// Size counts a file that several snapshots share in equal parts for each.
	Size int64 `json:"size"`
}

func list(ctx context.Context, env *cli.Env, listing cli.Listing, args []string) error {
	containers, err := env.Containers.List()
	if len(args) > 0 {
		containers = make([]*container.Container, 1)
		containers[0], err = env.Containers.Find(args[0])
	}
	if err != nil {
		return err
	}
	var rows []row
	for _, c := range containers {
		for _, s := range c.Snapshots() {
			r := row{Name: s.Name, Container: c.Name, Created: s.Created.Unix()}
			if !listing.Quiet {
				r.Size, _ = tree.Size(ctx, s.Dir) // the size is only displayed
			}
			rows = append(rows, r)
		}
	}
	return cli.List(env, listing, rows,
		cli.Column[row]{Header: "NAME", Cell: func(r row) string { return r.Name }},
		cli.Column[row]{Header: "CONTAINER", Cell: func(r row) string { return r.Container }},
		cli.Column[row]{Header: "CREATED", Cell: func(r row) string {
			return time.Unix(r.Created, 0).Format(time.DateTime)
		}},
		cli.Column[row]{Header: "SIZE", Cell: func(r row) string { return size.Bytes(r.Size).Human() }})
}

func restore(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	if err := c.RestoreSnapshot(ctx, args[1]); err != nil {
		return err
	}
	launch.NoteBinds(env, c, "are not in a snapshot, so they stay as they are")
	if status.Up() {
		return c.Start(ctx, container.Boot{})
	}
	return nil
}

func remove(ctx context.Context, env *cli.Env, args []string) error {
	c, err := env.Containers.Find(args[0])
	if err != nil {
		return err
	}
	return cli.Each(ctx, env, args[1:], func(snapshot string) error { return c.RemoveSnapshot(ctx, snapshot) })
}
