// Command sdme-ps lists containers.
package main

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"sdme/lib/cli"
	"sdme/lib/container"
)

type options struct{ cli.Listing }

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "ps", Summary: "List containers",
		Usage: "[--json | --json-pretty | -q]",
		About: `
STATUS is running, starting, stopping, stopped or failed.

HEALTH is ok, or else the state of the container's own systemd, such as
degraded. A failed app also gives degraded. A pod with readiness probes is ready
or not-ready. A container that does not answer is unknown, and one whose files
are damaged is broken.`,
		Examples: "sudo sdme ps\nsudo sdme ps --json | jq -r '.[] | select(.status == \"running\").name'",
		Flags:    opts.Register, Run: opts.run,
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
	if !o.Quiet && len(containers) > 0 {
		if err := fill(ctx, env, rows, containers); err != nil {
			return err
		}
		rows = slices.DeleteFunc(rows, func(r row) bool { return r.gone })
	}
	type column = cli.Column[row]
	return cli.List(env, o.Listing, rows,
		column{Header: "NAME", Cell: func(r row) string { return r.Name }},
		column{Header: "STATUS", Cell: func(r row) string { return string(r.Status) }},
		column{Header: "HEALTH", Cell: func(r row) string { return r.Health }},
		column{Header: "USERNS", Cell: func(r row) string { return cli.Yes(r.Userns) }, Optional: true},
		column{Header: "ENABLED", Cell: func(r row) string { return cli.Yes(r.Enabled) }, Optional: true},
		column{Header: "MOUNTS", Cell: func(r row) string { return strings.Join(r.Binds, ",") }, Optional: true},
		column{Header: "DISK", Cell: row.diskCell, Optional: true},
		column{Header: "POD", Cell: func(r row) string { return r.Network.Pod }, Optional: true},
		column{Header: "OCI-POD", Cell: func(r row) string { return r.Network.OCIPod }, Optional: true},
		column{Header: "KUBE", Cell: row.kubeCell, Optional: true},
		column{Header: "ADDRESSES", Cell: func(r row) string { return strings.Join(r.Addresses, ",") }, Optional: true},
		column{Header: "OS", Cell: func(r row) string { return r.OS }},
	)
}

// fill queries all containers at the same time, so that several stuck ones cost only one timeout.
func fill(ctx context.Context, env *cli.Env, rows []row, containers []*container.Container) error {
	const hostTimeout, containerTimeout = 10 * time.Second, 2 * time.Second
	asking, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	status, err := env.Containers.Statuses(asking)
	if err != nil {
		return err
	}
	asking, cancel = context.WithTimeout(ctx, containerTimeout)
	defer cancel()
	var all sync.WaitGroup
	for i, c := range containers {
		if rows[i] = describe(ctx, env, c, status(c.Name)); rows[i].Status.Up() && rows[i].Health != broken {
			all.Go(func() { rows[i].Health, rows[i].Addresses = health(asking, c, rows[i]), toText(c.Addresses(ctx)) })
		}
	}
	all.Wait()
	return context.Cause(ctx)
}

func health(ctx context.Context, c *container.Container, r row) string {
	// Even opening the socket can block, on a mount that the container made.
	answer := make(chan string, 1)
	go func() {
		state, _ := c.SystemState(ctx) // without an answer, the state is empty
		if state == "running" && len(r.apps) > 0 {
			state = appHealth(r.apps, c.AppStatuses(ctx))
		}
		answer <- state
	}()
	var state string
	select {
	case state = <-answer:
	case <-ctx.Done():
	}
	switch state {
	case "running", "ok":
		return "ok"
	case "initializing":
		return "starting"
	case "starting", "degraded", "maintenance", "stopping", "ready", "not-ready":
		return state
	}
	if r.Status != container.Running {
		return string(r.Status)
	}
	return "unknown"
}
