package main

import (
	"context"
	"fmt"
	"io"

	"sdme/lib/cli"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/lib/imagestore"
	"sdme/lib/tree"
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
What was built on an image from a registry has that image's layers, and one more
with the difference. Anything else has one layer. The image has the settings
that it was imported or built with. The command prints its reference by digest.`,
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
	if len(config.Cmd)+len(config.Entrypoint) == 0 && subject.Root.Exists("/bin/sh") {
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
	upload := image.Upload{Platform: platform, Config: config, Author: subject.Meta.Author,
		Layer: func(w io.Writer) error { return subject.WriteTar(ctx, w, "", true) }}
	if pinned := subject.Meta.BaseImage; pinned != "" {
		images := &imagestore.Store{Config: env.Config, Notes: env, Platform: platform.String(), ForBuild: true}
		defer images.Close()
		base, files, err := openBase(ctx, registries, images, pinned)
		if err != nil {
			env.Warnf("%v\nthe base image is out of reach, so all files are sent as one layer", err)
		} else {
			defer files.Close()
			upload.Base, upload.Layer = base, func(w io.Writer) error { return subject.WriteLayer(ctx, w, files) }
		}
	}
	digest, err := registries.Send(ctx, ref, upload)
	if err != nil {
		return err
	}
	_, err = fmt.Printf("%s@%s\n", ref.Context(), digest)
	return err
}

// openBase finds the layers and the files of the image that something was built on.
func openBase(
	ctx context.Context, registries image.Registries, images *imagestore.Store, pinned string,
) (*image.Image, *tree.Root, error) {
	ref, err := images.Parse(pinned)
	if err != nil {
		return nil, nil, err
	}
	platform, err := image.Platform(images.Platform)
	if err != nil {
		return nil, nil, err
	}
	layers, err := registries.Pull(ctx, ref, platform)
	if err != nil {
		return nil, nil, err
	}
	unpacked, err := images.Get(ctx, pinned, imagestore.IfNotPresent, nil)
	if err != nil {
		return nil, nil, err
	}
	files, err := tree.OpenRoot(datadir.Dir(images.Config.Datadir).ImageRoot(unpacked.ID))
	return layers, files, err
}
