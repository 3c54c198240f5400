package main

import (
	"context"
	"os"
	"path/filepath"

	"sdme/lib/cli"
	"sdme/lib/rootfs"
)

func packVerb() cli.Verb {
	return cli.Verb{
		Name: "pack", Summary: "Convert root filesystems to read-only, compressed files",
		Args:  "@fs",
		Usage: "NAME...", MinArgs: 1, MaxArgs: cli.Many,
		About: `
The containers that use a root filesystem must be stopped while it is packed.
They keep working afterwards.`,
		Examples: "sudo sdme fs pack debian",
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			return cli.Each(ctx, env, names, func(name string) error { return packStored(ctx, env, name) })
		},
	}
}

func packStored(ctx context.Context, env *cli.Env, name string) error {
	store := env.Catalog
	if env.Catalog.IsPacked(name) && store.Exists(name) {
		env.Notef("%s is packed already", name)
		return nil
	}
	draft, err := store.Revise(ctx, name, "pack")
	if err != nil {
		return err
	}
	defer draft.Close()
	meta, err := store.Meta(name)
	if err != nil || env.Catalog.IsPacked(name) {
		return err
	}
	file, err := pack(ctx, env, draft, store.Path(name), &meta)
	if err != nil {
		return err
	}
	return draft.Commit(ctx, file, meta)
}

// pack returns a file in the draft that holds a directory's files.
func pack(ctx context.Context, env *cli.Env, draft *rootfs.Draft, dir string, meta *rootfs.Meta) (string, error) {
	const level = 6 // higher ones take several times as long, for a few per cent
	file := filepath.Join(draft.Dir(), "packed")
	env.Progressf("packing")
	if err := rootfs.Squash(ctx, env, dir, file, level); err != nil {
		return "", err
	}
	info, err := os.Stat(file)
	if err == nil {
		meta.Size = info.Size()
	}
	return file, err
}
