// Command sdme-ps lists containers.
package main

import (
	"cmp"
	"context"
	"os"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/terminal"
	"sdme/sdme/internal/overview"
)

type options struct {
	cli.Listing
	whole bool
}

type row = overview.Row

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "ps", Summary: "List containers",
		Usage: "[--json | --json-pretty | -q]",
		About: `
STATUS is running, starting, stopping, stopped or failed.

HEALTH is ok, or else the state of the container's own systemd, such as
degraded. A failed app also gives degraded. A pod with readiness probes is ready
or not-ready, as is an image with a HEALTHCHECK under run. A container that does
not answer is unknown, and one whose files are damaged is broken.

EXIT is the code with which the command of sdme run has ended. On a terminal,
the table also has the image, ports and age, and is cut to fit.`,
		Examples: "sudo sdme ps\nsudo sdme ps --json | jq -r '.[] | select(.status == \"running\").name'",
		Flags: func(f *cli.Flags) {
			opts.Register(f)
			f.Bool(new(bool), "a, all", "change nothing, since stopped containers are always listed")
			f.Bool(&opts.whole, "no-trunc", "do not cut the table to fit the terminal")
			f.Refuse("format", "use --json, and pick fields with jq")
			f.Refuse("f, filter", "use --json, and pick containers with jq")
		},
		Run: opts.run,
	})
}

func (o *options) run(ctx context.Context, env *cli.Env, _ []string) error {
	containers, err := env.Containers.List()
	if err != nil {
		return err
	}
	rows := make([]row, len(containers))
	for i, c := range containers {
		rows[i].Name = c.Name
	}
	if !o.Quiet {
		if rows, err = overview.Describe(ctx, env, containers); err != nil {
			return err
		}
	}
	type column = cli.Column[row]
	onTerminal := terminal.Is(os.Stdout)
	if onTerminal && !o.whole {
		o.Width = terminal.Width(os.Stdout)
	}
	forPeople := func(header string, cell func(row) string) column {
		if !onTerminal {
			cell = func(row) string { return "" }
		}
		return column{Header: header, Cell: cell, Optional: true, Important: true}
	}
	return cli.List(env, o.Listing, rows,
		column{Header: "NAME", Cell: func(r row) string { return r.Name }},
		column{Header: "STATUS", Cell: func(r row) string { return string(r.Status) }, Important: true},
		column{Header: "HEALTH", Cell: func(r row) string { return r.Health }, Important: true},
		column{Header: "EXIT", Cell: row.ExitCell, Optional: true, Important: true},
		forPeople("IMAGE", func(r row) string { return cmp.Or(r.Image, "(host)") }),
		forPeople("PORTS", row.PortsCell),
		forPeople("AGE", row.AgeCell),
		column{Header: "USERNS", Cell: func(r row) string { return cli.Yes(r.Userns) }, Optional: true},
		column{Header: "ENABLED", Cell: func(r row) string { return cli.Yes(r.Enabled) }, Optional: true},
		column{Header: "MOUNTS", Cell: func(r row) string { return strings.Join(r.Binds, ",") }, Optional: true},
		column{Header: "DISK", Cell: row.DiskCell, Optional: true},
		column{Header: "POD", Cell: func(r row) string { return r.Network.Pod }, Optional: true},
		column{Header: "OCI-POD", Cell: func(r row) string { return r.Network.OCIPod }, Optional: true},
		column{Header: "KUBE", Cell: row.KubeCell, Optional: true},
		column{Header: "ADDRESSES", Cell: func(r row) string { return strings.Join(r.Addresses, ",") }, Optional: true},
		column{Header: "OS", Cell: func(r row) string { return r.OS }},
	)
}
