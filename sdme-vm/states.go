package main

import (
	"cmp"
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/size"
	"sdme/lib/state"
	"sdme/lib/txn"
)

// states are the disks that are kept between runs: vms/NAME/disk.img, beside a state file.
type states struct{ *cli.Env }

const diskFile = "/disk.img"

func (s states) dir(name string) string { return s.Containers.Data().VM(name) }

func (s states) names() ([]string, error) { return name.InDirectory(s.dir("")) }

func (s states) rootfs(name string) (fs string, err error) {
	_, err = state.Read(s.dir(name)+"/state", state.String("ROOTFS", &fs))
	return fs, err
}

func (s states) lock(ctx context.Context, vm string) (*lock.Lock, error) {
	if err := name.Check("state", vm); err != nil {
		return nil, err
	}
	return s.Containers.Data().Locks().Take(ctx, datadir.LockVM, vm, lock.Exclusive)
}

// unnamedFile creates a file in the data directory that has no name. The kernel frees it when the
// last process that has it open ends, or at the next mount after a power cut.
func (s states) unnamedFile() (*os.File, error) {
	return os.OpenFile(s.dir(""), os.O_RDWR|unix.O_TMPFILE, 0o600)
}

// open opens a state's disk, and first creates or grows it if that is needed. Without a name, the
// disk is a new one that lasts as long as it is open.
func (s states) open(ctx context.Context, name, fs string, wanted size.Bytes) (*os.File, *lock.Lock, error) {
	if name == "" {
		disk, err := s.unnamedFile()
		if err != nil {
			return nil, nil, err
		}
		return disk, nil, format(ctx, disk, wanted)
	}
	held, err := s.lock(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	if err := s.prepare(ctx, name, fs, wanted); err != nil {
		held.Release()
		return nil, nil, err
	}
	disk, err := os.Open(s.dir(name) + diskFile)
	return disk, held, err
}

func (s states) prepare(ctx context.Context, name, fs string, wanted size.Bytes) error {
	if !datadir.Exists(s.dir(name)) {
		return s.create(ctx, name, fs, wanted)
	}
	its, err := s.rootfs(name)
	if err != nil {
		return fault.Errorf("the state %q is broken: %w", name, err).
			Hint("repair that, or remove it: sdme vm rm %s", name)
	} else if its != fs {
		return fault.Errorf("the state %q holds changes to %q, and not to %q", name, its, fs).
			Hint("choose another name, or remove it: sdme vm rm %s", name)
	}
	return grow(ctx, s.dir(name)+diskFile, wanted)
}

func (s states) create(ctx context.Context, name, fs string, wanted size.Bytes) error {
	staged, err := txn.Begin(s.dir(name), "create")
	if err != nil {
		return err
	}
	defer staged.Abort()
	disk, err := os.OpenFile(staged.Path+diskFile, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer disk.Close()
	if err := format(ctx, disk, wanted); err != nil {
		return err
	}
	if err := disk.Sync(); err != nil {
		return err
	}
	if err := (state.File{}).Write(staged.Path+"/state", state.String("ROOTFS", &fs)); err != nil {
		return err
	}
	return staged.Rename()
}

func format(ctx context.Context, disk *os.File, wanted size.Bytes) error {
	return host.MakeDisk(ctx, disk, int64(cmp.Or(wanted, 16*size.GiB)))
}

func grow(ctx context.Context, disk string, wanted size.Bytes) error {
	file, err := os.OpenFile(disk, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || wanted == 0 || int64(wanted) == info.Size() {
		return err
	} else if int64(wanted) < info.Size() {
		return fault.Errorf("the state's disk has %s, and cannot shrink", size.Bytes(info.Size())).
			Hint("leave out --disk")
	}
	if err := file.Truncate(int64(wanted)); err != nil {
		return err
	}
	return host.GrowDisk(context.WithoutCancel(ctx), file)
}

func lsVerb() cli.Verb {
	type row struct {
		Name    string `json:"name"`
		Rootfs  string `json:"rootfs"`
		Running bool   `json:"running"`
		Disk    int64  `json:"disk"`
		Used    int64  `json:"disk_used"`
	}
	var listing cli.Listing
	return cli.Verb{
		Name: "ls", Aliases: []string{"list"}, Summary: "List the disks that --state has kept",
		Usage: "[--json | --json-pretty | -q]", Examples: "sudo sdme vm ls", Flags: listing.Register,
		Run: func(_ context.Context, env *cli.Env, _ []string) error {
			s := states{env}
			names, err := s.names()
			if err != nil {
				return err
			}
			var rows []row
			for _, name := range names {
				var st unix.Stat_t
				fs, err := s.rootfs(name)
				if err != nil {
					env.Warnf("%s: %v", name, err)
				}
				if err = unix.Stat(s.dir(name)+diskFile, &st); err != nil {
					env.Warnf("%s: %v", name, err)
				}
				held, busy := env.Containers.Data().Locks().Try(datadir.LockVM, name, lock.Shared)
				held.Release()
				rows = append(rows, row{name, fs, errors.Is(busy, lock.ErrBusy), st.Size, st.Blocks * 512})
			}
			type column = cli.Column[row]
			return cli.List(env, listing, rows,
				column{Header: "NAME", Cell: func(r row) string { return r.Name }},
				column{Header: "RUNNING", Cell: func(r row) string { return cli.Yes(r.Running) }},
				column{Header: "DISK", Cell: func(r row) string {
					return size.Bytes(r.Used).Human() + "/" + size.Bytes(r.Disk).Human()
				}},
				column{Header: "ROOTFS", Cell: func(r row) string { return r.Rootfs }})
		},
	}
}

func rmVerb() cli.Verb {
	return cli.Verb{
		Name: "rm", Summary: "Remove disks that --state has kept", Usage: "NAME...", MinArgs: 1, MaxArgs: cli.Many,
		Examples: "sudo sdme vm rm work",
		Args:     "@vms",
		Run: func(ctx context.Context, env *cli.Env, names []string) error {
			lookUp := func(name string) (datadir.Handle, error) {
				return datadir.NewHandle(name, states{env}.dir(name)), nil
			}
			return cli.Remove(ctx, env, names, false, true, nil, lookUp, func(vm datadir.Handle) error {
				name := vm.Name
				held, err := states{env}.lock(ctx, name)
				if err != nil && !errors.Is(err, lock.ErrNoRoom) {
					return err
				}
				defer held.Release()
				if _, err := os.Lstat(states{env}.dir(name)); err != nil {
					return fault.Errorf("no state is named %q", name).Hint("list them with: sdme vm ls")
				}
				if err := vm.Check(); err != nil {
					return err
				}
				return txn.Discard(vm.Path)
			})
		},
	}
}
