package main

import (
	"context"
	"fmt"
	"io"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/sdme-fs/internal/export"
)

type pushOptions struct{ force bool }

func pushVerb() cli.Verb {
	var opts pushOptions
	return cli.Verb{
		Name: "push", Summary: "Push a container or root filesystem to a registry, as an OCI image",
		Args:  "@state|fs:@fs -",
		Usage: "NAME|fs:NAME REFERENCE [-f]", MinArgs: 2, MaxArgs: 2,
		About: `
The image has one layer, and the settings that the root filesystem was imported
or built with. The command prints the image's reference by digest.`,
		Examples: "sudo sdme fs push fs:my-tools registry.example/team/tools:1",
		Flags:    func(f *cli.Flags) { f.Bool(&opts.force, "f, force", "do not ask about a clone of the host") },
		Run:      opts.run,
	}
}

func (o *pushOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	registries := image.Registries{Config: env.Config, Notes: env}
	ref, err := registries.ParseReference(args[1])
	if err != nil {
		return fault.Usagef("%q is not a reference such as HOST/NAME:TAG", args[1])
	}
	subject, err := export.OpenImage(ctx, env, args[0], o.force)
	if err != nil {
		return err
	}
	defer subject.Close()
	if err := subject.RemoveIdentity(); err != nil {
		return err
	}
	config, err := image.ParseConfig(subject.Meta.ImageConfig)
	if err != nil {
		return err
	}
	if len(config.Cmd)+len(config.Entrypoint) == 0 {
		config.Cmd = []string{"/bin/sh"}
	}
	platform, err := image.Platform(subject.Meta.Platform)
	if err != nil {
		return err
	}
	scratch, err := beginScratch(env, "push")
	if err != nil {
		return err
	}
	defer scratch.Abort()
	registries.Scratch = scratch.Path
	digest, err := registries.Push(ctx, ref, platform, config, func(w io.Writer) error {
		return subject.WriteTar(ctx, w, "", true)
	})
	if err != nil {
		return err
	}
	_, err = fmt.Printf("%s@%s\n", ref.Context(), digest)
	return err
}
