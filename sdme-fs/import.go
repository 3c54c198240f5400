package main

import (
	"context"
	"fmt"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/bootable"
	"sdme/sdme-fs/internal/fetch"
	"sdme/sdme-fs/internal/image"
	"sdme/sdme-fs/internal/source"
)

type importOptions struct {
	job                     source.Job
	name, install, platform string
	force                   bool
}

func importVerb() cli.Verb {
	var opts importOptions
	return cli.Verb{
		Name: "import", Summary: "Make a root filesystem from an image, archive, folder or disk",
		Usage: "NAME SOURCE [OPTIONS]\nSOURCE [--name NAME] [OPTIONS]", MinArgs: 1, MaxArgs: 2,
		About: `
SOURCE is told by its content: a folder; a tar, plain or compressed with gzip, bzip2, xz,
zstd or lz4; a raw or qcow2 disk; an OCI layout or docker save archive; an http(s) URL of
such a file; - for stdin; or else an image in a registry. Prints the name.`,
		Examples: `
sudo sdme fs import ubuntu:24.04 --install-packages yes
sudo sdme fs import cloud ./debian-13-generic-amd64.qcow2
mmdebstrap --include=systemd,dbus trixie | sudo sdme fs import debian -`,
		Flags: opts.register, Run: opts.run,
	}
}

func registerInstall(f *cli.Flags, policy *string) {
	f.Choice(policy, "install-packages", "whether to add systemd and D-Bus if they are missing (auto asks)", "auto", "yes", "no")
}

func (o *importOptions) register(f *cli.Flags) {
	f.String(&o.name, "name", "call it `NAME` (default: the last part of the source)")
	f.Bool(&o.force, "f, force", "replace a root filesystem of that name")
	registerInstall(f, &o.install)
	f.String(&o.platform, "platform", "take the image for `OS/ARCH` (default: this machine's)")
	f.Bool(&o.job.NoCache, "no-cache", "ask the registry what the tag means now")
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
	draft, err := catalogue(env).Begin(ctx, o.name, "import", o.force)
	if err != nil {
		return err
	}
	defer draft.Close()
	o.job.Env, o.job.Scratch = env, draft.Dir()
	root, err := unpackBootable(ctx, &o.job, from, o.install)
	if err != nil {
		return err
	}
	if err := draft.Commit(ctx, root, o.job.Meta); err != nil {
		return err
	}
	_, err = fmt.Println(o.name)
	return err
}

// unpackBootable returns the folder where the job has made a source into a tree that boots.
func unpackBootable(ctx context.Context, job *source.Job, from, install string) (string, error) {
	root, err := job.Unpack(ctx, from)
	if err != nil {
		return "", err
	}
	grown, err := bootable.Make(ctx, job.Env, root, install)
	if grown {
		job.Meta.Size, _ = tree.Size(ctx, root) // the size is only for show
	}
	return root, err
}
