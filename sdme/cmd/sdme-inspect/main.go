// Command sdme-inspect prints all that is known about containers.
package main

import (
	"context"
	"encoding/json"
	"path/filepath"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/state"
	"sdme/sdme/internal/overview"
)

type details struct {
	overview.Row
	Spec      json.RawMessage `json:"spec"`
	Commands  []command       `json:"commands"`
	Paths     paths           `json:"paths"`
	Snapshots []snapshot      `json:"snapshots"`
}

type command struct {
	App     string   `json:"app"`
	Image   string   `json:"image"`
	Argv    []string `json:"argv"`
	User    string   `json:"user"`
	Workdir string   `json:"workdir"`
}

type paths struct {
	State  string    `json:"state"`
	Dir    string    `json:"dir"`
	Unit   string    `json:"unit"`
	DropIn string    `json:"drop_in"`
	Layers []overlay `json:"layers"`
}

// overlay has no directories if they are inside an image file.
type overlay struct {
	Point string `json:"point"`
	Lower string `json:"lower"`
	Upper string `json:"upper"`
}

type snapshot struct {
	Name    string `json:"name"`
	Created int64  `json:"created"`
}

func main() {
	cli.Main(cli.Verb{
		Name: "inspect", Summary: "Print all that is known about containers, as JSON",
		Args:  "@state",
		Usage: "NAME...", MinArgs: 1, MaxArgs: cli.Many,
		About: `
Prints a list with an object for each container. That has the fields of
ps --json, and also spec (every key of the state file, in lower case), commands,
paths and snapshots. Values from secrets never appear.`,
		Examples: "sudo sdme inspect web\nsudo sdme inspect web | jq -r '.[0].spec.ports[]'",
		Flags: func(f *cli.Flags) {
			f.Bool(new(bool), "json", "")
			f.Refuse("f, format", "pick fields with jq")
		},
		Run: run,
	})
}

func run(ctx context.Context, env *cli.Env, names []string) error {
	found := []details{}
	failed := env.EachContainer(ctx, names, func(c *container.Container) error {
		rows, err := overview.Describe(ctx, env, []*container.Container{c})
		if err != nil {
			return err
		} else if len(rows) == 0 {
			return c.CheckCurrent()
		}
		d, err := describe(env, c, rows[0])
		found = append(found, d)
		return err
	})
	if err := cli.PrintJSON(found, true); err != nil {
		return err
	}
	return failed
}

func describe(env *cli.Env, c *container.Container, row overview.Row) (d details, err error) {
	d = details{Row: row, Commands: []command{}, Snapshots: []snapshot{}, Paths: paths{
		State: env.Containers.Data().State(c.Name), Dir: c.Dir(), Unit: c.Unit(),
		DropIn: filepath.Join(env.Host.UnitDir(), c.Unit()+".d", "nspawn.conf"), Layers: []overlay{},
	}}
	workload, _ := c.LoadWorkload() // the row has reported a failure
	for _, a := range workload.Apps {
		d.Commands = append(d.Commands, command{a.Name, a.Image, a.PublicArgv(), a.User, a.Dir})
	}
	onDisk := func(dir string) string {
		if strings.HasPrefix(dir, "/proc/") {
			return ""
		}
		return dir
	}
	for _, l := range c.Layers() {
		if c.Unreadable == nil {
			d.Paths.Layers = append(d.Paths.Layers, overlay{l.Point, onDisk(l.Lower), onDisk(l.Upper())})
		}
	}
	for _, s := range c.Snapshots() {
		d.Snapshots = append(d.Snapshots, snapshot{s.Name, s.Created.Unix()})
	}
	d.Spec, err = state.JSON(c.Fields()...)
	return d, err
}
