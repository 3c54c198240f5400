package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"sdme/lib/cli"
	"sdme/lib/image"
	"sdme/lib/imagestore"
	"sdme/lib/lock"
	"sdme/lib/size"
	"sdme/lib/stepcache"
)

func cacheVerb() cli.Verb {
	var listing cli.Listing
	var all bool
	return cli.Verb{Name: "cache", Summary: "Inspect or empty the caches of image blobs and build steps",
		Verbs: []cli.Verb{{
			Name: "info", Summary: "Show the cache's location and size",
			Examples: "sudo sdme fs cache info",
			Run: func(ctx context.Context, env *cli.Env, _ []string) error {
				cache := image.NewCache(env.Config)
				blobs, total, err := cache.List()
				if err == nil {
					_, err = fmt.Printf("folder: %s\nblobs: %d\nsize: %s\nlimit: %s\n", cache.Dir(), len(blobs),
						total.Human(), cache.Limit)
				}
				steps, total := stepcache.Cache{Data: env.Containers.Data()}.List(ctx)
				if err == nil && len(steps) > 0 {
					_, err = fmt.Printf("build steps: %d\nsize of steps: %s\n", len(steps), total.Human())
				}
				return err
			},
		}, {
			Name: "ls", Summary: "List the blobs and steps, the most recently used first",
			Usage: "[--json | --json-pretty | -q]", Examples: "sudo sdme fs cache ls", Flags: listing.Register,
			Run: func(ctx context.Context, env *cli.Env, _ []string) error { return listCache(ctx, env, listing) },
		}, {
			Name: "clean", Summary: "Shrink each cache to oci_cache_max_size",
			Usage: "[--all]", Examples: "sudo sdme fs cache clean --all",
			Flags: func(f *cli.Flags) {
				f.Bool(&all, "a, all", "remove every blob and step, and the images that only builds use")
			},
			Run: func(ctx context.Context, env *cli.Env, _ []string) error {
				cache := image.NewCache(env.Config)
				if all {
					cache.Limit = 0
				}
				freed, err := cache.Trim()
				more, failed := cleanAfterBuilds(ctx, env, cache.Limit)
				env.Notef("freed %s", (freed + more).Human())
				return errors.Join(err, failed)
			},
		}}}
}

// cached is a blob, or a step of a build.
type cached struct {
	image.Cached
	// Step is the instruction of a step.
	Step string `json:"step"`
}

func listCache(ctx context.Context, env *cli.Env, listing cli.Listing) error {
	blobs, _, err := image.NewCache(env.Config).List()
	if err != nil {
		return err
	}
	var rows []cached
	for _, blob := range blobs {
		rows = append(rows, cached{Cached: blob})
	}
	steps, _ := stepcache.Cache{Data: env.Containers.Data()}.List(ctx)
	for _, s := range steps {
		rows = append(rows, cached{image.Cached{Digest: "step:" + filepath.Base(s.Dir), Size: int64(s.Size),
			LastUsed: s.LastUsed}, s.Text})
	}
	slices.SortStableFunc(rows, func(a, b cached) int { return b.LastUsed.Compare(a.LastUsed) })
	type column = cli.Column[cached]
	return cli.List(env, listing, rows,
		column{Header: "DIGEST", Cell: func(c cached) string { return c.Digest }},
		column{Header: "SIZE", Cell: func(c cached) string { return size.Bytes(c.Size).Human() }},
		column{Header: "LAST-USED", Cell: func(c cached) string { return c.LastUsed.Format(time.DateTime) }},
		column{Header: "STEP", Cell: func(c cached) string { return c.Step }, Optional: true})
}

// cleanAfterBuilds trims the steps. With a limit of zero it also removes the base images that nothing needs.
func cleanAfterBuilds(ctx context.Context, env *cli.Env, limit size.Bytes) (size.Bytes, error) {
	freed, err := stepcache.Cache{Data: env.Containers.Data()}.Trim(ctx, limit)
	if errors.Is(err, lock.ErrBusy) {
		env.Warnf("a build is running, so its cache is kept")
		return 0, nil
	}
	images := &imagestore.Store{Config: env.Config}
	for _, id := range images.OfBuilds() {
		img, _ := images.Read(id) // only its size is needed
		if limit == 0 && images.Remove(ctx, imagestore.Entry{Name: id, ID: id}) == nil {
			freed += size.Bytes(img.Size)
		}
	}
	return freed, err
}
