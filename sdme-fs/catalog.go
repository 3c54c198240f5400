package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/config"
	"sdme/lib/distro"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/lib/imagestore"
	"sdme/lib/name"
	"sdme/lib/rootfs"
	"sdme/lib/size"
	"sdme/lib/text"
	"sdme/lib/txn"
	"sdme/lib/usage"
)

// row is a root filesystem in the JSON output.
type row struct {
	Name       string   `json:"name"`
	OS         string   `json:"os"`
	Containers []string `json:"containers"`
	Size       *int64   `json:"size"`
	Source     string   `json:"source"`
	Digest     string   `json:"digest"`
	Base       string   `json:"base"`
	Packed     bool     `json:"packed"`
	// Image is true for an image that run, kube or a build has pulled.
	Image bool `json:"image"`

	runsOn string
}

func lsVerb() cli.Verb {
	var listing cli.Listing
	return cli.Verb{
		Name: "ls", Aliases: []string{"list"}, Summary: "List root filesystems and pulled images",
		Usage: "[--json | --json-pretty | -q]", Examples: "sudo sdme fs ls", Flags: listing.Register,
		Run: func(_ context.Context, env *cli.Env, _ []string) error { return list(env, listing) },
	}
}

func list(env *cli.Env, listing cli.Listing) error {
	store := env.Catalog
	names, err := store.Names()
	if err != nil {
		return err
	}
	users, err := usage.Scan(env.Containers.Data(), nil)
	if err != nil {
		return err
	}
	var rows []row
	for _, name := range names {
		meta, err := store.Meta(name)
		dir, unmountable := env.Catalog.Tree(name)
		if err != nil {
			env.Warnf("%v", err)
		}
		if unmountable != nil {
			env.Warnf("%v", unmountable)
		}
		r := row{
			Name: name, OS: distro.Read(dir).String(), Packed: env.Catalog.IsPacked(name),
			Containers: cli.NonNil(users.Of(usage.Rootfs, name).Names(usage.Container)), Source: meta.Source,
			Digest: meta.Digest,
		}
		if imported, _ := store.App(name); imported != nil {
			r.Base, r.runsOn = imported.Base, cmp.Or(imported.Base, "(host)")
			r.OS = distro.Read(dir + app.Root(imported.Name)).String()
		}
		if meta.Size > 0 {
			r.Size = &meta.Size
		}
		rows = append(rows, r)
	}
	type column = cli.Column[row]
	return cli.List(env, listing, append(rows, imageRows(env, users)...),
		column{Header: "NAME", Cell: func(r row) string { return r.Name }},
		column{Header: "SIZE", Cell: func(r row) string {
			if r.Size == nil {
				return ""
			}
			return size.Bytes(*r.Size).Human()
		}},
		column{Header: "PACKED", Cell: func(r row) string { return cli.Yes(r.Packed) }, Optional: true},
		column{Header: "BASE", Cell: func(r row) string { return r.runsOn }, Optional: true},
		column{Header: "CONTAINERS", Cell: func(r row) string { return strings.Join(r.Containers, ",") }},
		column{Header: "OS", Cell: func(r row) string { return r.OS }},
	)
}

func imageRows(env *cli.Env, users *usage.Index) (rows []row) {
	images := &imagestore.Store{Config: env.Config}
	for _, entry := range images.List() {
		img, err := images.Read(entry.ID)
		if err != nil {
			env.Warnf("%v", err)
		}
		r := row{
			Name: entry.Name, Image: true, Source: img.Source, Digest: "sha256:" + entry.ID,
			OS:         distro.Read(env.Containers.Data().ImageRoot(entry.ID)).String(),
			Containers: cli.NonNil(users.Of(usage.Image, entry.ID).Names(usage.Container)),
		}
		if img.Size > 0 {
			r.Size = &img.Size
		}
		rows = append(rows, r)
	}
	return rows
}

// removalOf returns the function that removes what has a name now. A root filesystem comes before an
// image of the same name.
func removalOf(ctx context.Context, env *cli.Env, typed string) (func() error, error) {
	images := &imagestore.Store{Config: env.Config}
	if entries := images.Find(typed); len(entries) > 0 && !env.Catalog.Exists(typed) {
		return func() error {
			return cli.Each(ctx, env, entries, func(e imagestore.Entry) error { return images.Remove(ctx, e) })
		}, nil
	} else if strings.ContainsAny(typed, ":@") || config.NamesRegistry(typed) && typed[0] != '.' {
		return nil, fault.Errorf("no image is named %q", typed).Hint("list them with: sdme fs ls")
	}
	fs := env.Catalog.Handle(typed)
	return func() error { return env.Catalog.RemoveExact(ctx, fs) }, nil
}

func rmVerb() cli.Verb {
	var all, force bool
	return cli.Verb{
		Name: "rm", Summary: "Remove root filesystems and images that nothing depends on",
		Args:  "@fs",
		Usage: "NAME... | --all  [-f]", MaxArgs: cli.Many, Examples: "sudo sdme fs rm ubuntu",
		Flags: func(f *cli.Flags) {
			f.Bool(&all, "a, all", "remove every root filesystem and image, after asking")
			f.Bool(&force, "f, force", "do not ask")
		},
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			store := env.Catalog
			list := func() ([]string, error) {
				names, err := store.Names()
				for _, entry := range (&imagestore.Store{Config: env.Config}).List() {
					names = append(names, entry.Name)
				}
				return slices.Compact(appsFirst(store, names)), err
			}
			return cli.Remove(ctx, env, appsFirst(store, names), all, force, list,
				func(name string) (func() error, error) { return removalOf(ctx, env, name) },
				func(remove func() error) error { return remove() })
		},
	}
}

// appsFirst orders root filesystems so that each app is removed before its base.
func appsFirst(store rootfs.Catalog, names []string) []string {
	var apps, others []string
	for _, name := range names {
		if imported, _ := store.App(name); imported != nil {
			apps = append(apps, name)
		} else {
			others = append(others, name)
		}
	}
	return append(apps, others...)
}

func gcVerb() cli.Verb {
	return cli.Verb{
		Name: "gc", Summary: "Remove what interrupted commands left behind",
		About: `
Prints each path that it removes, and leaves work that is still in progress
alone. It also puts back a pod that an interrupted kube apply had set aside.`,
		Examples: "sudo sdme fs gc", Run: collect,
	}
}

func collect(ctx context.Context, env *cli.Env, _ []string) error {
	dirs := append(image.NewCache(env.Config).Dirs(), env.Containers.Data().StagingDirs()...)
	removed, err := env.Containers.Sweep(ctx)
	abandoned, failed := env.Containers.RemoveAbandoned(ctx)
	err = errors.Join(err, failed)
	for _, c := range abandoned {
		removed = append(removed, c.Dir())
	}
	replaced, failed := name.InDirectory(env.Containers.Data().Replaced(""))
	err = errors.Join(err, failed)
	for _, pod := range replaced {
		err = errors.Join(err, env.Containers.RestoreInterrupted(ctx, pod))
	}
	for _, dir := range dirs {
		more, failed := txn.Sweep(dir)
		removed, err = append(removed, more...), errors.Join(err, failed)
	}
	for _, path := range removed {
		fmt.Println(text.Printable(path))
	}
	return err
}
