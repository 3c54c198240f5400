// Command sdme-pod manages network namespaces that containers share.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/netfiles"
	"sdme/lib/network"
	"sdme/lib/pod"
)

func main() {
	cli.Main(cli.Verb{
		Name: "pod", Summary: "Manage networks that containers share",
		About: `
Containers that are created with --pod reach each other on 127.0.0.1. A pod has
no other interface until it is attached.`,
		Verbs: []cli.Verb{newVerb(), lsVerb(), rmVerb(), netVerb(), plumbing()},
	})
}

func newVerb() cli.Verb {
	var link pod.Link
	return cli.Verb{
		Name: "new", Summary: "Create a pod", Usage: "NAME [--attach veth|zone] [--zone ZONE]", MinArgs: 1, MaxArgs: 1,
		Examples: "sudo sdme pod new shop --attach veth\nsudo sdme create db --pod shop",
		Flags: func(f *cli.Flags) {
			f.Choice(&link.Mode, "attach", "also attach it to a network", "veth", "zone")
			f.String(&link.Zone, "zone", "the `ZONE` to connect it to")
		},
		Run: func(ctx context.Context, env *cli.Env, args []string) error {
			if link.Zone != "" && link.Mode == "" {
				link.Mode = "zone"
			}
			return create(ctx, env, args[0], link)
		},
	}
}

func create(ctx context.Context, env *cli.Env, name string, link pod.Link) error {
	if err := link.Check(); err != nil {
		return fault.Usagef("%w", err)
	}
	if err := env.Containers.Prepare("pods"); err != nil {
		return err
	}
	pods := env.Containers.Pods()
	p, held, err := pods.Create(ctx, name)
	if err != nil {
		return err
	}
	defer held.Release()
	if link.Mode != "" {
		err = attach(ctx, env, p, link)
	} else if !env.Host.Embedded {
		err = p.Up(ctx)
	}
	if err != nil {
		return errors.Join(err, pods.Remove(context.WithoutCancel(ctx), name))
	}
	_, err = fmt.Println(name)
	return err
}

// row is a pod in the JSON output.
type row struct {
	Name       string   `json:"name"`
	Active     bool     `json:"active"`
	Mode       string   `json:"net_mode"`
	Zone       string   `json:"net_zone"`
	Addresses  []string `json:"addresses"`
	Containers []string `json:"containers"`
	Created    int64    `json:"created"`
	CreatedAt  string   `json:"created_at"`
	DNS        []string `json:"dns"`
	Search     []string `json:"search"`
}

func lsVerb() cli.Verb {
	var listing cli.Listing
	return cli.Verb{
		Name: "ls", Aliases: []string{"list"}, Summary: "List pods", Usage: "[--json | --json-pretty | -q]",
		Examples: "sudo sdme pod ls", Flags: listing.Register,
		Run: func(ctx context.Context, env *cli.Env, _ []string) error { return list(ctx, env, listing) },
	}
}

func list(ctx context.Context, env *cli.Env, listing cli.Listing) error {
	names, err1 := env.Containers.Pods().Names()
	containers, err2 := env.Containers.List()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	var rows []row
	for _, name := range names {
		r := row{Name: name, Addresses: []string{}, Containers: cli.NonNil(container.InPod(containers, name))}
		if p, err := env.Containers.Pods().Get(name); err != nil {
			env.Warnf("%v", err)
		} else {
			r.Mode, r.Zone, r.Created, r.CreatedAt = p.Mode, p.Zone, p.Created, time.Unix(p.Created,
				0).UTC().Format(time.RFC3339)
		}
		var resolvConf []byte
		if env.Host.Attach(ctx) == nil {
			addresses, err := network.Addresses(env.Host.Path(pod.Namespace(name)))
			for _, address := range addresses {
				r.Addresses = append(r.Addresses, address.String())
			}
			r.Active = err == nil
			resolvConf, _ = os.ReadFile(env.Host.Path(pod.ResolvConf(name))) // only an attached pod has one
		}
		servers := netfiles.ResolvConfOfPod(string(resolvConf), "/etc/resolv.conf")
		r.DNS = cli.NonNil(netfiles.Values(servers, "nameserver"))
		r.Search = cli.NonNil(netfiles.Values(servers, "search"))
		rows = append(rows, r)
	}
	type column = cli.Column[row]
	return cli.List(env, listing, rows,
		column{Header: "NAME", Cell: func(r row) string { return r.Name }},
		column{Header: "ACTIVE", Cell: func(r row) string { return cli.Yes(r.Active) }},
		column{Header: "NETWORK", Cell: func(r row) string { return strings.TrimSuffix(r.Mode+":"+r.Zone, ":") }},
		column{Header: "ADDRESSES", Cell: func(r row) string { return strings.Join(r.Addresses, ",") }},
		column{Header: "CONTAINERS", Cell: func(r row) string { return strings.Join(r.Containers, ",") }})
}

func rmVerb() cli.Verb {
	var all, force bool
	return cli.Verb{
		Name: "rm", Summary: "Remove pods", Usage: "NAME... | --all  [-f]", MaxArgs: cli.Many,
		Args:     "@pods",
		Examples: "sudo sdme pod rm shop",
		Flags: func(f *cli.Flags) {
			f.Bool(&all, "a, all", "remove every pod, after asking")
			f.Bool(&force, "f, force", "do not ask, and also remove a pod that has containers")
		},
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			pods := env.Containers.Pods()
			return cli.Remove(ctx, env, names, all, force, pods.Names,
				func(name string) (datadir.Handle, error) { return pods.Handle(name), nil },
				func(pod datadir.Handle) error { return env.Containers.RemoveExactPod(ctx, pod, force) })
		},
	}
}
