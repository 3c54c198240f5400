package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/netfiles"
	"sdme/lib/network"
	"sdme/lib/pod"
	"sdme/lib/systemd"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/sdme-pod/internal/link"
)

// plumbing returns the hidden verbs that a pod's units run.
func plumbing() cli.Verb {
	return cli.Verb{Name: "run", About: "Run by a pod's units, not by people.", Verbs: []cli.Verb{
		cli.Plumbing("namespace-up", "Make the namespace", "", 0,
			func(_ context.Context, _ *cli.Env, name string, _ []string) error {
				return link.NewNamespace(pod.Namespace(name))
			}),
		cli.Plumbing("namespace-down", "Let go of the namespace", "", 0,
			func(_ context.Context, _ *cli.Env, name string, _ []string) error {
				return txn.Discard(filepath.Dir(pod.Namespace(name)))
			}),
		cli.Plumbing("attached", "Succeed if the pod is attached", "", 0,
			func(_ context.Context, env *cli.Env, name string, _ []string) error {
				p, err := env.Containers.Pods().Get(name)
				if err == nil && p.Mode == "" {
					return fault.Exit(fault.Failure)
				}
				return err
			}),
		cli.Plumbing("link", "Make the veth, and keep its lease", "RESOLV.CONF", 1, holdLink),
		cli.Plumbing("unlink", "Remove the veth", "", 0, dropLink),
	}}
}

func vethOf(p *pod.Pod) link.Veth {
	v := link.Veth{Namespace: pod.Namespace(p.Name), HostEnd: p.HostLink()}
	if p.Zone != "" {
		v.Bridge = network.ZoneBridge(p.Zone)
	}
	return v
}

func holdLink(ctx context.Context, env *cli.Env, name string, args []string) error {
	p, err := env.Containers.Pods().Get(name)
	if err != nil {
		return err
	}
	if err := env.Host.NeedNetworkd(ctx); err != nil {
		return err
	}
	veth := vethOf(p)
	id, _ := os.ReadFile("/etc/machine-id") // it only makes the MAC address differ between hosts
	if err := veth.Create(string(id) + name); err != nil {
		return err
	}
	return veth.KeepLease(ctx, name, func(resolvConf string) error {
		if _, hasServer := network.Reachable(resolvConf); !hasServer {
			if resolvConf, err = netfiles.UpstreamResolvConf(args[0]); err != nil {
				env.Warnf("%v", err)
			}
		}
		if err := txn.WriteFile(pod.ResolvConf(name), []byte(resolvConf), 0o644); err != nil {
			return err
		}
		return errors.Join(env.Containers.RefreshPod(ctx, name, p.Zone), systemd.Ready())
	})
}

func dropLink(ctx context.Context, env *cli.Env, name string, _ []string) error {
	p, err := env.Containers.Pods().Get(name)
	if err != nil || p.Mode == "" {
		return nil // the link of a pod whose state is lost goes with its namespace
	}
	return errors.Join(vethOf(p).Delete(), tree.RemoveAll(pod.ResolvConf(name)),
		env.Containers.RefreshPod(ctx, name, p.Zone))
}
