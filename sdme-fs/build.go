package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/lib/launch"
	"sdme/lib/lock"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/sdme-fs/internal/build"
	"sdme/sdme-fs/internal/buildfile"
	"sdme/sdme-fs/internal/source"
)

type buildOptions struct {
	build.Build
	force bool
	args  map[string]string
}

func buildVerb() cli.Verb {
	opts := buildOptions{args: map[string]string{}}
	return cli.Verb{
		Name: "build", Summary: "Build a root filesystem from a Dockerfile, in a booted container",
		Args:  "- @files",
		Usage: "NAME FILE [OPTIONS]", MinArgs: 2, MaxArgs: 2,
		About: `
FILE is a single-stage Dockerfile, or a directory that contains one. FROM takes
a root filesystem or an image. COPY also takes fs:NAME:/path and
CONTAINER:/path.

After a step fails, the next build resumes at that step, if nothing before it
has changed.`,
		Examples: "sudo sdme fs build web ./Dockerfile\nsudo sdme fs build -f web . --build-arg VERSION=2",
		Flags:    opts.register, Run: opts.run,
	}
}

func (o *buildOptions) register(f *cli.Flags) {
	f.Bool(&o.force, "f, force", "replace a root filesystem of that name")
	launch.RegisterBoot(f, &o.Boot)
	launch.RegisterAllow(f, &o.Network.Allow)
	f.Bool(&o.NoCache, "no-cache", "start from the first step, and ask the registry for the current FROM image")
	f.Func("build-arg", "give an ARG its value, as `K=V`", func(arg string) error {
		key, value, assigned := strings.Cut(arg, "=")
		if inherited, ok := os.LookupEnv(key); !assigned && ok {
			arg, value = key+"="+inherited, inherited
		}
		o.args[key] = value
		return spec.CheckEnv(arg)
	})
}

func (o *buildOptions) run(ctx context.Context, env *cli.Env, args []string) (err error) {
	o.Env, o.Name, o.Network.Proxies = env, args[0], launch.AllowedProxies(&o.Network)
	if err := o.read(args[1]); err != nil {
		return err
	}
	if o.Draft, err = env.Catalog.Begin(ctx, o.Name, "build", o.force); err != nil {
		return err
	}
	defer o.Draft.Close()
	pulled, err := o.findBase(ctx)
	if err != nil {
		return o.File.From.Errorf("%w", err)
	}
	held, err := env.Catalog.Lock(ctx, o.Base, lock.Shared)
	if err != nil {
		return o.File.From.Errorf("%w", err)
	}
	base := env.Catalog.Handle(o.Base)
	err = o.Run(ctx)
	if held.Release(); err != nil {
		return err
	}
	if pulled {
		_ = env.Catalog.RemoveExact(ctx, base) // another build may be using it, and then removes it
	}
	_, err = fmt.Println(o.Name)
	return err
}

func (o *buildOptions) read(path string) (err error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, "Dockerfile")
	}
	content, err := text.ReadFile(path)
	if err != nil {
		return fault.Errorf("%w", err).Hint("name a build file, or a directory with a Dockerfile")
	}
	if o.Context, err = filepath.Abs(filepath.Dir(path)); err == nil {
		o.Context, err = filepath.EvalSymlinks(o.Context)
	}
	if err == nil {
		o.File, err = buildfile.Parse(path, content, o.args)
	}
	return err
}

// findBase sets Base. An image becomes a root filesystem named after its digest,
// which stays while a failed build may resume.
func (o *buildOptions) findBase(ctx context.Context) (pulled bool, err error) {
	store := o.Env.Catalog
	if fs, explicit := strings.CutPrefix(o.File.Base, "fs:"); fs == o.Name {
		return false, fault.Errorf("%q cannot be built from itself", fs).
			Hint("give the result another name, or the image its tag")
	} else if explicit || store.Exists(fs) {
		o.Base = fs
		return false, nil
	}
	job := source.Job{Env: o.Env}
	if job.Platform, err = image.Platform(o.File.Platform); err != nil {
		return false, err
	}
	registries := image.Registries{Config: o.Env.Config, Notes: o.Env, Scratch: o.Draft.Dir(), Fresh: o.NoCache}
	ref, err := registries.ParseReference(o.File.Base)
	if err != nil {
		return false, fault.Errorf("%q is neither a root filesystem nor an image's name", o.File.Base).
			Hint("see: sdme fs ls")
	}
	img, err := registries.Pull(ctx, ref, job.Platform)
	if err != nil {
		return false, fmt.Errorf("no root filesystem is named %q, and %w", o.File.Base, err)
	}
	if o.Base = "from-" + img.Digest[7:19]; store.Exists(o.Base) {
		return true, nil
	}
	draft, err := store.Begin(ctx, o.Base, "import", false)
	if err != nil {
		return false, err
	}
	defer draft.Close()
	job.Scratch = draft.Dir()
	root, err := unpackBootable(ctx, &job, ref.Context().Name()+"@"+img.Digest, o.Network)
	if err != nil {
		return false, err
	}
	return true, draft.Commit(ctx, root, job.Meta)
}
