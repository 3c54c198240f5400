package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	names "sdme/lib/name"
	"sdme/sdme-kube/internal/manifest"
	"sdme/sdme-kube/internal/store"
)

type deleteOptions struct {
	files []string
	force bool
}

func deleteVerb() cli.Verb {
	var opts deleteOptions
	return cli.Verb{
		Name: "delete", Aliases: []string{"rm"}, Summary: "Stop pods and remove them",
		Args:  "@state",
		Usage: "NAME... | -f FILE  [--force]", MaxArgs: cli.Many,
		About: `
With -f, the manifest's secrets and config maps are removed too. Claims are
always kept. To remove those, run: sdme prune --volumes`,
		Examples: "sudo sdme kube delete web\nsudo sdme kube delete -f app.yaml",
		Flags: func(f *cli.Flags) {
			f.OptionalFunc("f, file",
				"read the manifest from `FILE`, a directory or -; with no FILE, the same as --force",
				func(following []string) bool { return following[0] == "-" || !strings.HasPrefix(following[0], "-") },
				func(file string) error {
					if opts.force = opts.force || file == ""; file != "" {
						opts.files = append(opts.files, file)
					}
					return nil
				})
			f.Bool(&opts.force, "force", "skip the grace period, and also accept a container that is not a pod")
		},
		Run: opts.run,
	}
}

func (o *deleteOptions) run(ctx context.Context, env *cli.Env, names []string) error {
	if len(names) > 0 == (len(o.files) > 0) {
		return fault.Usagef("give either names or -f")
	} else if len(names) > 0 {
		return cli.Each(ctx, env, names, func(name string) error { return o.pod(ctx, env, name) })
	}
	m, err := manifest.Read(o.files...)
	if err != nil {
		return err
	}
	// It is not an error if something is already gone.
	err = cli.Each(ctx, env, m.Pods, func(pod *manifest.Pod) error {
		if pod.Generated {
			env.Warnf("each apply has given %s a new name; delete those by name", pod.Metadata.GenerateName+"*")
		} else if err := o.pod(ctx, env, pod.Name); !errors.Is(err, container.ErrNotFound) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	return cli.Each(ctx, env, m.Data, func(d manifest.Data) error {
		err := store.Data{Env: env, Kind: d.Kind}.Remove(ctx, d.Name)
		if err == nil {
			fmt.Printf("%s/%s deleted\n", d.Kind, d.Name)
		} else if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		return err
	})
}

func (o *deleteOptions) pod(ctx context.Context, env *cli.Env, name string) error {
	if err := names.Check("container", name); err != nil {
		return err
	}
	// Otherwise the next fs gc would bring back a version that an interrupted apply set aside.
	if err := env.Containers.RestoreInterrupted(ctx, name); err != nil {
		return err
	}
	c, err := env.Containers.Get(name)
	if err != nil {
		return err
	} else if !c.Kube && !o.force {
		return fault.Errorf("%q is not a Kubernetes pod", name).Hint("remove it with: sdme rm %s", name)
	}
	if err := c.Stop(ctx, map[bool]container.StopMode{false: container.Terminate,
		true: container.Kill}[o.force]); err != nil {
		return err
	}
	if err = c.Remove(ctx); err == nil {
		fmt.Printf("pod/%s deleted\n", name)
		for _, run := range c.CronRuns() {
			err = errors.Join(err, o.pod(ctx, env, run.Name))
		}
	}
	return err
}
