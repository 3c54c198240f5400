package main

import (
	"context"
	"fmt"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/gateway"
	"sdme/lib/text"
)

func (o *options) listConnections(ctx context.Context, env *cli.Env, c *container.Container) error {
	switch {
	case o.host || o.oci.Given() || len(env.Rest)+len(o.selection.journalArgs()) > 0:
		return fault.Usagef("--network lists counts and not the journal, so it takes only --json and -q")
	case c.Unreadable == nil && !c.HasGateway():
		return fault.Errorf("%q has no gateway, so sdme does not see its traffic", c.Name).
			Hint("stop it, and give it one: sdme set %s --allow internet", c.Name)
	}
	connections, err := c.Connections(ctx)
	if err != nil {
		return err
	}
	type entry = gateway.Connection
	type column = cli.Column[entry]
	return cli.List(env, o.listing, connections,
		column{Header: "HOST", Cell: func(e entry) string { return text.Printable(e.Host) }},
		column{Header: "PORT", Cell: func(e entry) string { return strings.TrimPrefix(fmt.Sprint(e.Port), "0") }},
		column{Header: "PROTOCOL", Cell: func(e entry) string { return e.Protocol }},
		column{Header: "COUNT", Cell: func(e entry) string { return fmt.Sprint(e.Count) }},
		column{Header: "RESULT", Cell: func(e entry) string {
			return map[bool]string{true: "allowed", false: "refused"}[e.Allowed]
		}},
		column{Header: "FLAG", Cell: func(e entry) string { return e.Flag }, Optional: true},
	)
}
