package main

import (
	"cmp"
	"context"
	"path/filepath"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/txn"
	"sdme/sdme-fs/internal/export"
)

type exportOptions struct {
	export.Output
	timezone string
	vm       vmOptions
	flags    *cli.Flags
}

func exportVerb() cli.Verb {
	var opts exportOptions
	return cli.Verb{
		Name: "export", Summary: "Export a container or root filesystem as a directory, tar or disk",
		Args:  "@state|fs:@fs @files",
		Usage: "NAME|fs:NAME OUTPUT [OPTIONS]", MinArgs: 2, MaxArgs: 2,
		About: `
OUTPUT's extension decides the format: .tar, .tar.gz, .tar.bz2, .tar.xz,
.tar.zst, .tar.lz4, .img or .raw. Any other name is a directory, and - writes a
tar to stdout.`,
		Examples: `
sudo sdme fs export web web.tar.zst
sudo sdme fs export fs:debian debian.img --filesystem btrfs --free-space 2G
sudo sdme fs export fs:debian vm.img --vm --root-password - < password.txt
sudo sdme fs export web - | ssh there sudo sdme fs import web -`,
		Flags: opts.register, Run: opts.run,
	}
}

func (o *exportOptions) register(f *cli.Flags) {
	o.flags = f
	f.Bool(&o.Replace, "f, force", "replace an existing file, and do not ask about a clone of the host")
	f.Choice(&o.Format, "fmt", "write `FORMAT`: dir, tar, tar.gz, tar.bz2, tar.xz, tar.zst, tar.lz4 or raw",
		export.Formats...)
	f.String(&o.timezone, "timezone", "set the result's time zone to `TZ`")
	f.Group("Raw disks")
	f.Choice(&o.Disk.Filesystem, "filesystem", "the filesystem of the image (default: default_export_fs)", "ext4",
		"btrfs")
	f.Func("s, size", "set the image's size to `SIZE` (default: 1.5 times the content, plus the free space)",
		o.Disk.Size.Set)
	f.Func("free-space", "leave `SIZE` free (default: default_export_free_space)", o.Disk.FreeSpace.Set)
	o.vm.register(f)
}

func (o *exportOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	o.Path = args[1]
	if o.vm.wanted {
		o.Format, o.Disk.VM = cmp.Or(o.Format, "raw"), &o.vm.VM
	}
	if err := o.Check(); err != nil {
		return err
	}
	if err := o.vm.check(o.flags, args[0]); err != nil {
		return err
	}
	for _, flag := range []string{"filesystem", "size", "free-space", "vm"} {
		if o.flags.Given(flag) && o.Format != "raw" {
			return fault.Usagef("--%s is for raw disks, and this is a %s", flag, o.Format)
		}
	}
	if o.Disk.Filesystem = cmp.Or(o.Disk.Filesystem, env.Config.ExportFS); !o.flags.Given("free-space") {
		o.Disk.FreeSpace = env.Config.ExportFreeSpace
	}
	subject, err := export.Open(ctx, env, args[0], o.Replace)
	if err != nil {
		return err
	}
	defer subject.Close()
	scratch, err := beginScratch(env, "export")
	if err != nil {
		return err
	}
	defer scratch.Abort()
	if o.vm.wanted {
		err = subject.RemoveIdentity()
	}
	if err == nil {
		err = subject.RunHook(ctx, "export_prehook", scratch.Path)
	}
	if err == nil && o.vm.wanted {
		err = subject.PrepareVM(ctx, o.vm.VM, o.Disk.Filesystem, scratch.Path)
	}
	if err != nil {
		return err
	}
	if o.timezone != "" {
		if err := subject.SetTimezone(o.timezone); err != nil {
			return err
		}
	}
	if err := subject.Write(ctx, o.Output); err != nil || !o.vm.wanted {
		return err
	}
	return o.vm.printCommand(env, o.Path)
}

// beginScratch creates a directory to work in. If this process is killed, a later sweep removes it.
func beginScratch(env *cli.Env, work string) (*txn.Txn, error) {
	if err := env.Containers.Prepare("fs"); err != nil {
		return nil, err
	}
	return txn.Begin(filepath.Join(env.Config.Datadir, "fs", "scratch"), work)
}
