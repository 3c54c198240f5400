package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/host"
	"sdme/lib/image"
	"sdme/lib/name"
	"sdme/lib/rootfs"
	"sdme/lib/spec"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/bootable"
	"sdme/sdme-fs/internal/source"
)

type importOptions struct {
	job                     source.Job
	name, install, platform string
	mode, base              string
	force, pack             bool
}

func importVerb() cli.Verb {
	var opts importOptions
	return cli.Verb{
		Name: "import", Summary: "Import a root filesystem from an image, archive, directory or disk",
		Args:  "@files",
		Usage: "NAME SOURCE [OPTIONS]\nSOURCE [--name NAME] [OPTIONS]", MinArgs: 1, MaxArgs: 2,
		About: `
SOURCE is recognized by its content. It can be a directory; a tar, either plain
or compressed with gzip, bzip2, xz, zstd or lz4; a raw or qcow2 disk; an OCI
layout or a docker save archive; an http(s) URL of such a file; or - for stdin.
Anything else names an image in a registry. The command prints the name.

An image that has an entrypoint, ports or a command other than a shell is
imported as an app. An app runs as a service on a base root filesystem, which is
not copied.`,
		Examples: `
sudo sdme fs import ubuntu:24.04 --install-packages yes
sudo sdme fs import nginx --base-fs ubuntu
sudo sdme fs import cloud ./debian-13-generic-amd64.qcow2
mmdebstrap --include=systemd,dbus trixie | sudo sdme fs import debian -`,
		Flags: opts.register, Run: opts.run,
	}
}

func registerInstall(f *cli.Flags, policy *string) {
	f.Choice(policy, "install-packages", "whether to add systemd and D-Bus if they are missing (auto asks)", "auto",
		"yes", "no")
}

func (o *importOptions) register(f *cli.Flags) {
	f.String(&o.name, "name", "call it `NAME` (default: the last part of the source)")
	f.Bool(&o.force, "f, force", "replace a root filesystem of that name")
	registerInstall(f, &o.install)
	f.Choice(&o.mode, "oci-mode", "import an image as an operating system (base) or as an app", "auto", "base", "app")
	f.String(&o.base, "base-fs",
		"run an app on the root filesystem `FS` (default: default_base_fs, or a clone of the host)")
	f.String(&o.platform, "platform", "use the image for `OS/ARCH` (default: this machine's)")
	f.Bool(&o.pack, "pack", "store it as one read-only, compressed file")
	f.Bool(&o.job.NoCache, "no-cache", "ask the registry for the tag's current image")
	f.Func("sha256", "fail unless the file or download has the checksum `HEX`", func(hex string) error {
		o.job.Digest = "sha256:" + strings.TrimPrefix(strings.ToLower(strings.TrimSpace(hex)), "sha256:")
		return fetch.CheckDigest(o.job.Digest)
	})
}

func (o *importOptions) run(ctx context.Context, env *cli.Env, args []string) (err error) {
	from := args[len(args)-1]
	switch {
	case len(args) == 2 && o.name != "" && o.name != args[0]:
		return fault.Usagef("the name is given twice: %q and %q", args[0], o.name)
	case len(args) == 2:
		o.name = args[0]
	case o.name == "":
		if o.name = source.Name(from); name.Check("", o.name) != nil {
			return fault.Usagef("the source gives no usable name").Hint("give one with --name")
		}
	}
	if o.job.Platform, err = image.Platform(o.platform); err != nil {
		return err
	}
	draft, err := env.Catalog.Begin(ctx, o.name, "import", o.force)
	if err != nil {
		return err
	}
	defer draft.Close()
	o.job.Env, o.job.Scratch = env, draft.Dir()
	if o.base != "" {
		held, err := env.Catalog.LockBase(ctx, o.base) // before the download, in case it is misspelled
		if err != nil {
			return err
		}
		defer held.Release()
	}
	if err := o.fill(ctx, env, draft, from); err != nil {
		return err
	}
	_, err = fmt.Println(o.name)
	return err
}

func makeBootable(ctx context.Context, job *source.Job, root, install string, network spec.Network) error {
	grown, err := bootable.Make(ctx, job.Env, root, install, network)
	if grown {
		job.Meta.Size, _ = tree.Size(ctx, root) // the size is only displayed
	}
	return err
}

// fill imports the source into the draft, and commits it.
func (o *importOptions) fill(ctx context.Context, env *cli.Env, draft *rootfs.Draft, from string) error {
	meta, cache, cached := &o.job.Meta, image.NewCache(env.Config), filepath.Join(draft.Dir(), "cached")
	var key string
	if o.pack {
		if _, err := host.Program("mksquashfs", "squashfs-tools"); err != nil {
			return err
		}
		o.job.Cached = func() string {
			// The key includes the app's name and base, because they are stored in its tree.
			imported, err := o.asApp(env, "")
			if key = fmt.Sprintln(meta.Digest, meta.Platform, imported); err != nil || meta.Digest == "" {
				key = ""
			} else if cache.TakePacked(key, cached) {
				return cached
			}
			return ""
		}
	}
	root, err := o.job.Unpack(ctx, from)
	if err != nil {
		return err
	}
	imported, err := o.asApp(env, root)
	if err != nil {
		return err
	} else if imported != nil {
		env.Progressf("this is the app %s; it runs on %s", imported.Name, cmp.Or(imported.Base, "a clone of the host"))
	} else if o.base != "" {
		env.Warnf("--base-fs is not used, since this is taken for a system; to run it as an app, add --oci-mode app")
	}
	if imported != nil && imported.Base != "" {
		held, err := env.Catalog.LockBase(ctx, imported.Base)
		if err != nil {
			return err
		}
		defer held.Release()
	}
	if info, err := os.Stat(cached); err == nil {
		env.Debugf("the cache has it packed")
		meta.Size = info.Size()
		return draft.Commit(ctx, cached, *meta)
	}
	if imported != nil {
		root, err = imported.Wrap(root + imported.within)
	} else {
		err = makeBootable(ctx, &o.job, root, o.install, spec.Network{})
	}
	if unpacked := root; err == nil && o.pack {
		if root, err = pack(ctx, env, draft, unpacked, meta); err == nil {
			err = tree.RemoveAll(unpacked) // so that the commit does not sync it
		}
	}
	if err == nil {
		err = draft.Commit(ctx, root, *meta)
	}
	if err == nil && key != "" {
		failed := cache.KeepPacked(key, env.Catalog.Path(o.name))
		if _, untrimmed := cache.Trim(); failed != nil || untrimmed != nil {
			env.Warnf("cannot cache the packed image: %v", errors.Join(failed, untrimmed))
		}
	}
	return err
}
