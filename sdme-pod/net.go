package main

import (
	"context"
	"errors"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/lock"
	"sdme/lib/network"
	"sdme/lib/pod"
)

func netVerb() cli.Verb {
	return cli.Verb{Name: "net", Summary: "Connect or disconnect a pod while it runs", Verbs: []cli.Verb{{
		Name: "attach", Summary: "Give a pod a veth, an address and name servers",
		Args:  "@pods veth|zone -",
		Usage: "NAME veth\nNAME zone ZONE", MinArgs: 2, MaxArgs: 3,
		Examples: "sudo sdme pod net attach shop veth\nsudo sdme pod net attach shop zone back",
		Run: func(ctx context.Context, env *cli.Env, args []string) error {
			link := pod.Link{Mode: args[1], Zone: append(args, "")[2]}
			if link.Check() != nil || link.Mode == "" {
				return fault.Usagef("%q is not a way to attach", strings.Join(args[1:], " ")).
					Hint("write: NAME veth, or NAME zone ZONE")
			}
			return withPod(ctx, env, args[0], func(p *pod.Pod) error { return attach(ctx, env, p, link) })
		},
	}, {
		Name: "detach", Summary: "Remove a pod's veth", Usage: "NAME", MinArgs: 1, MaxArgs: 1,
		Args:     "@pods",
		Examples: "sudo sdme pod net detach shop",
		Run: func(ctx context.Context, env *cli.Env, args []string) error {
			return withPod(ctx, env, args[0], func(p *pod.Pod) error { return detach(ctx, env, p) })
		},
	}}}
}

func withPod(ctx context.Context, env *cli.Env, name string, do func(*pod.Pod) error) error {
	held, err := env.Containers.Pods().Lock(ctx, name, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	p, err := env.Containers.Pods().Get(name)
	if err != nil {
		return err
	}
	return do(p)
}

// attach connects a pod, and returns when it has an address. If that fails, it leaves the pod as it
// was.
func attach(ctx context.Context, env *cli.Env, p *pod.Pod, link pod.Link) error {
	if p.Mode != "" && p.Link != link {
		return fault.Errorf("pod %q is attached in another way", p.Name).
			Hint("first run: sdme pod net detach %s", p.Name)
	}
	if problem := network.FirewallProblem(ctx); problem != "" {
		env.Warnf("%s", problem)
	}
	fresh := p.Mode == ""
	err := p.SetLink(link)
	if err == nil {
		err = p.Up(ctx)
	}
	if err != nil && fresh {
		return errors.Join(err, detach(context.WithoutCancel(ctx), env, p))
	}
	return err
}

func detach(ctx context.Context, env *cli.Env, p *pod.Pod) error {
	// The unit reads the state file to remove the veth, so the state is changed last.
	zone := p.Zone
	bus, err := env.Host.Bus(ctx)
	if err == nil {
		err = bus.StopAndWait(ctx, pod.LinkUnit(p.Name))
	}
	if err != nil && !errors.Is(err, host.ErrDown) {
		return err
	}
	if err := p.SetLink(pod.Link{}); err != nil {
		return err
	}
	return env.Containers.RefreshPod(ctx, p.Name, zone)
}
