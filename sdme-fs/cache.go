package main

import (
	"context"
	"fmt"
	"time"

	"sdme/lib/cli"
	"sdme/lib/image"
	"sdme/lib/size"
)

func cacheVerb() cli.Verb {
	var listing cli.Listing
	var all bool
	return cli.Verb{Name: "cache", Summary: "Inspect or empty the cache of image blobs", Verbs: []cli.Verb{{
		Name: "info", Summary: "Show the cache's location and size",
		Examples: "sudo sdme fs cache info",
		Run: func(_ context.Context, env *cli.Env, _ []string) error {
			cache := image.NewCache(env.Config)
			blobs, total, err := cache.List()
			if err == nil {
				_, err = fmt.Printf("folder: %s\nblobs: %d\nsize: %s\nlimit: %s\n", cache.Dir(), len(blobs),
					total.Human(), cache.Limit)
			}
			return err
		},
	}, {
		Name: "ls", Summary: "List the blobs, the most recently used first",
		Usage: "[--json | --json-pretty | -q]", Examples: "sudo sdme fs cache ls", Flags: listing.Register,
		Run: func(_ context.Context, env *cli.Env, _ []string) error {
			blobs, _, err := image.NewCache(env.Config).List()
			if err != nil {
				return err
			}
			type column = cli.Column[image.Cached]
			return cli.List(env, listing, blobs,
				column{Header: "DIGEST", Cell: func(b image.Cached) string { return b.Digest }},
				column{Header: "SIZE", Cell: func(b image.Cached) string { return size.Bytes(b.Size).Human() }},
				column{Header: "LAST-USED", Cell: func(b image.Cached) string {
					return b.LastUsed.Format(time.DateTime)
				}})
		},
	}, {
		Name: "clean", Summary: "Shrink the cache to its limit",
		Usage: "[--all]", Examples: "sudo sdme fs cache clean --all",
		Flags: func(f *cli.Flags) { f.Bool(&all, "a, all", "remove every blob") },
		Run: func(_ context.Context, env *cli.Env, _ []string) error {
			cache := image.NewCache(env.Config)
			if all {
				cache.Limit = 0
			}
			freed, err := cache.Trim()
			env.Notef("freed %s", freed.Human())
			return err
		},
	}}}
}
