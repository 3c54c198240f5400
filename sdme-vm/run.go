package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"unicode/utf8"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/gateway"
	"sdme/lib/launch"
	"sdme/lib/lock"
	"sdme/lib/rootfs"
	"sdme/lib/size"
	"sdme/lib/spec"
	"sdme/lib/terminal"
	"sdme/lib/tree"
	"sdme/sdme-vm/internal/wire"
)

type runOptions struct {
	fs, state, user, dir string
	memory, disk         size.Bytes
	cpus                 int
	env                  []string
	binds                []spec.Bind
	network              bool
	allow                []string
}

func runVerb() cli.Verb {
	opts := runOptions{memory: size.GiB, cpus: 1}
	return cli.Verb{
		Name: "run", Summary: "Boot a kernel on a root filesystem, run one command, and power off",
		Usage: "-r FS [OPTIONS] [-- COMMAND...]", Rest: cli.AfterArgs, RunsCommand: true,
		About: `
Without a COMMAND, it runs the image's own command, or else a shell. systemd is
not started. What the command writes goes to a disk that is thrown away, unless
--state gives it a name.`,
		Examples: `
sudo sdme vm run -r debian -- uname -r
sudo sdme vm run -r debian --state work --network -b ~/src:/src`,
		Flags: opts.register, Run: opts.run,
	}
}

func (o *runOptions) register(f *cli.Flags) {
	f.String(&o.fs, "r, fs", "run the root filesystem or app `FS`")
	f.Func("memory", "give it `SIZE` of memory (default: 1G)", o.memory.Set)
	f.Func("cpus", "give it `N` CPUs (default: 1)", func(value string) (err error) {
		if o.cpus, err = strconv.Atoi(value); err != nil || o.cpus < 1 || o.cpus > 255 {
			return fmt.Errorf("%q is not a whole number from 1 to 255", value)
		}
		return nil
	})
	f.String(&o.state, "state", "keep what it writes under `NAME`, for the next run")
	f.Func("disk", "let it write up to `SIZE` (default: 16G)", o.disk.Set)
	launch.RegisterEnv(f, &o.env)
	f.Func("b, bind", "share a host directory, as `HOST:GUEST[:ro]`", func(value string) error {
		bind, err := spec.ParseBind(value)
		o.binds = append(o.binds, bind)
		return err
	})
	f.String(&o.user, "user", "run as `USER` (default: the image's)")
	f.String(&o.dir, "w, workdir", "run in `DIR` (default: the image's)")
	f.Bool(&o.network, "network", "allow outgoing network connections")
	launch.RegisterAllow(f, &o.allow)
}

func (o *runOptions) run(ctx context.Context, env *cli.Env, _ []string) error {
	switch {
	case o.fs == "":
		return fault.Usagef("name a root filesystem with -r")
	case o.memory < 128*size.MiB, o.disk != 0 && o.disk < 32*size.MiB:
		return fault.Usagef("a machine needs at least 128M of memory and 32M of disk")
	}
	store := env.Catalog
	held, err := store.Lock(ctx, o.fs, lock.Shared)
	if err != nil {
		return err
	}
	defer held.Release()
	job, err := o.job(store, env.Rest)
	if err != nil {
		return err
	}
	m, err := newMachine(ctx, env, o.memory, o.cpus)
	if err != nil {
		return err
	}
	defer m.close()
	if err := env.Containers.Prepare("vms"); err != nil {
		return err
	}
	for i, bind := range o.binds {
		job.Binds = append(job.Binds, wire.Bind{
			Tag: fmt.Sprint("bind", i), Target: bind.Container, ReadOnly: bind.ReadOnly,
		})
		if err := m.share(job.Binds[i].Tag, bind); err != nil {
			return err
		}
	}
	root, err := o.openRoot(ctx, env, store)
	if err != nil {
		return err
	}
	m.addDisk(root, wire.RootDisk, "readonly=on")
	disk, inUse, err := states{env}.open(ctx, o.state, o.fs, o.disk)
	defer inUse.Release()
	if err != nil {
		return err
	}
	cache := "writeback"
	if o.state == "" {
		cache = "unsafe"
	}
	m.addDisk(disk, wire.StateDisk, "discard=unmap,cache="+cache)
	if len(o.allow) > 0 {
		filtered, err := env.Containers.NewFilteredNetwork(ctx, spec.Network{Allow: o.allow})
		if err != nil {
			return err
		}
		defer filtered.Close(ctx)
		defer launch.NoteRefusals(ctx, env, filtered.Connections)
		job.Network, job.NameServer, m.namespace = true, gateway.NameServer, filtered.Namespace
	}
	return m.run(ctx, job)
}

// openRoot opens the root filesystem as a squashfs. One that is not packed is packed for this run.
func (o *runOptions) openRoot(ctx context.Context, env *cli.Env, store rootfs.Catalog) (*os.File, error) {
	if env.Catalog.IsPacked(o.fs) {
		return os.Open(store.Path(o.fs))
	}
	env.Progressf("packing %s for this run; to do that once and for all: sdme fs pack %[1]s", o.fs)
	packed, err := states{env}.unnamedFile()
	if err != nil {
		return nil, err
	}
	return packed, rootfs.Squash(ctx, env, store.Path(o.fs), fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), packed.Fd()), 1)
}

// job returns the process to run: the image's, with the changes that the flags ask for.
func (o *runOptions) job(store rootfs.Catalog, command []string) (job wire.Job, err error) {
	meta, err1 := store.Meta(o.fs)
	imported, err2 := store.App(o.fs)
	if imported != nil {
		meta.ImageConfig, job.Within = imported.Config, app.Root(imported.Name)
	}
	config, err := app.ParseConfig(meta.ImageConfig)
	if err := errors.Join(err1, err2); err != nil {
		return job, err
	}
	if err != nil {
		return job, err
	}
	job.App, job.Network, job.TTY = config.App(o.fs, ""), o.network, terminal.Is(os.Stdin) && terminal.Is(os.Stdout)
	a := &job.App
	if len(command) > 0 {
		a.Argv = command
	}
	if job.TTY {
		a.Env = app.Merge([]string{"TERM=" + terminalType(filepath.Join(store.Path(o.fs), job.Within))}, a.Env)
	}
	a.Env, a.User, a.Dir, a.Hostname = app.Merge(a.Env, o.env), cmp.Or(o.user, a.User),
		path.Join("/", cmp.Or(o.dir, a.Dir)), cmp.Or(o.state, o.fs)
	for _, word := range append([]string{a.Dir, a.User}, a.Argv...) {
		if !utf8.ValidString(word) {
			return job, fault.Errorf("%q is not UTF-8", word).Hint("pass such bytes through stdin")
		}
	}
	return job, nil
}

// terminalType returns a terminal type that works in a root filesystem.
func terminalType(path string) string {
	root, err := tree.OpenRoot(path)
	if err != nil {
		return "xterm-256color" // a packed one cannot be looked into, and nearly every image knows this type
	}
	defer root.Close()
	return terminal.TypeFor(root)
}
