package main

import (
	"context"
	"fmt"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/rootfs"
	"sdme/sdme-fs/internal/export"
)

func commitVerb() cli.Verb {
	var force bool
	return cli.Verb{
		Name: "commit", Summary: "Create a root filesystem from a container's files",
		Args:  "@state -",
		Usage: "CONTAINER NAME [-f]", MinArgs: 2, MaxArgs: 2,
		About: `
The hostname, machine ID, journal and masks that sdme gave the container are
left out. For a container that runs an imported app, the result is a new app on
the same base.`,
		Examples: "sudo sdme fs commit dev my-tools",
		Flags: func(f *cli.Flags) {
			f.Bool(&force, "f, force",
				"replace a root filesystem of that name, and do not ask about a clone of the host")
		},
		Run: func(ctx context.Context, env *cli.Env, args []string) error {
			if strings.HasPrefix(args[0], "fs:") {
				return fault.Usagef("%s is a root filesystem already", args[0])
			}
			draft, err := env.Catalog.Begin(ctx, args[1], "commit", force)
			if err != nil {
				return err
			}
			defer draft.Close()
			subject, err := export.OpenImage(ctx, env, args[0], force)
			if err != nil {
				return err
			}
			defer subject.Close()
			meta := rootfs.Meta{
				Source: "container " + subject.Container.Name, Platform: subject.Meta.Platform,
				ImageConfig: subject.Meta.ImageConfig, Author: subject.Meta.Author, BaseImage: subject.Meta.BaseImage,
			}
			if err := subject.Commit(ctx, draft, meta); err != nil {
				return err
			}
			_, err = fmt.Println(args[1])
			return err
		},
	}
}
