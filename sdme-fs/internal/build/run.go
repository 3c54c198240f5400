package build

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/pid1"
	"sdme/lib/session"
	"sdme/lib/spec"
	"sdme/lib/stepcache"
	"sdme/lib/systemd"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
)

// run carries out a RUN in a container that has started. root is the step's root.
func (b *Build) run(ctx context.Context, x *box, root *files, s *step) (err error) {
	leader, err := x.Leader(ctx)
	if err != nil {
		return err
	}
	defer leader.Close()
	m := &mounter{Build: b, box: x, leader: leader, step: s}
	defer func() { err = errors.Join(err, m.close()) }()
	if x.NoBoot {
		for _, point := range append([]string{"/proc", "/sys", "/dev"}, app.SharedFiles...) {
			m.forgetLater(root.Root, point)
		}
	}
	for _, mount := range s.Run.Mounts {
		if err := m.add(ctx, root, mount); err != nil {
			return fmt.Errorf("--mount=type=%s: %w", mount.Type, err)
		}
	}
	env := app.Merge(b.Proxies, s.Run.Env, m.env)
	cmd := session.Command{Streams: terminal.Streams{Out: os.Stderr, Err: os.Stderr}, App: x.MainApp()}
	if x.NoBoot {
		step := app.Config{Cmd: s.Run.Argv, Env: env, WorkingDir: s.Dir, User: s.User}.App(cmd.App, "")
		step.Mounts, step.NoNetwork = m.ofApp, s.Run.NoNetwork
		cmd.Step = &step
	} else {
		// systemd passes on only the variables that a shell could name.
		cmd.Env = slices.DeleteFunc(env, func(variable string) bool { return spec.CheckEnv(variable) != nil })
		cmd.Argv, cmd.Dir, cmd.User, cmd.AnyID, cmd.NoNetwork = s.Run.Argv, s.Dir, s.User, true, s.Run.NoNetwork
	}
	code, err := session.Run(ctx, b.Env.Containers, x.Container, cmd)
	if err != nil {
		return err
	} else if code != 0 {
		return fmt.Errorf("the command failed with exit code %d", code)
	} else if x.NoBoot {
		return nil
	}
	return x.withBus(ctx, func(bus *systemd.Conn) error {
		x.services = caps.Without(runningServices(ctx, bus), x.bootServices)
		return nil
	})
}

// mounter sets up the mounts of one RUN, and afterwards removes every trace of them.
type mounter struct {
	*Build
	box    *box
	leader *pid1.Leader
	step   *step
	// ofApp are the mounts that the agent makes, for a step that does not run in a booted container.
	ofApp []app.Mount
	env   []string
	// locked names the caches whose locks it holds.
	locked []string
	undo   []func() error
}

func (m *mounter) close() (err error) {
	for _, undo := range slices.Backward(m.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

// forgetLater arranges to remove a mount point and its parents, as far as they are missing now and empty then.
func (m *mounter) forgetLater(root *tree.Root, point string) {
	var missing []string
	for real, _ := root.Resolve(point); real != "" && !root.Exists(real); real = path.Dir(real) {
		missing = append(missing, real)
	}
	m.undo = append(m.undo, func() error {
		for _, name := range missing {
			children, _ := root.ReadDir(name)
			if st, err := root.Lstat(name); err == nil && len(children) == 0 && (st.Size == 0 || root.IsDir(name)) {
				if err := m.box.IDs.AsRoot(func() error { return root.RemoveAll(name) }); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (m *mounter) add(ctx context.Context, root *files, spec buildfile.Mount) error {
	secret, given := m.Secrets[spec.ID]
	switch {
	case spec.Type == buildfile.SSH && spec.Required:
		return fault.Errorf("a build gets no SSH agent").Hint("pass a key with --mount=type=secret")
	case spec.Type == buildfile.Secret && !given && spec.Required:
		return fault.Errorf("the secret %s is required", spec.ID).Hint("give it with: --secret id=%s,src=FILE", spec.ID)
	case spec.Type == buildfile.SSH, spec.Type == buildfile.Secret && !given:
		return nil
	case spec.Type == buildfile.Secret && spec.Env != "":
		m.env = append(m.env, spec.Env+"="+string(secret))
	}
	if spec.Target == "" {
		return nil
	}
	var source *os.File
	var err error
	switch spec.Type {
	case buildfile.Secret:
		source, err = m.inMemory(spec, secret)
	case buildfile.Script:
		source, err = m.inMemory(spec, []byte(spec.Content))
	case buildfile.Tmpfs:
		source, err = m.tmpfs(spec.Size)
	case buildfile.Cache:
		source, err = m.cacheMount(ctx, spec)
	default:
		source, err = m.bindMount(ctx, spec)
	}
	if err != nil {
		return err
	}
	defer source.Close()
	if spec.ReadOnly && spec.Type != buildfile.Tmpfs {
		if err := unix.MountSetattr(int(source.Fd()), "", unix.AT_EMPTY_PATH,
			&unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}); err != nil {
			return err
		}
	}
	if !m.box.NoBoot {
		return m.attach(source, spec.Target)
	}
	m.forgetLater(root.Root, spec.Target)
	m.ofApp = append(m.ofApp, app.Mount{Source: "/run/sdme-step/" + strconv.Itoa(len(m.ofApp)), Target: spec.Target})
	return m.attach(source, m.ofApp[len(m.ofApp)-1].Source)
}

// attach mounts a detached mount in the running container.
func (m *mounter) attach(source *os.File, point string) error {
	info, err := source.Stat()
	if err != nil {
		return err
	}
	root := m.leader.Root
	m.forgetLater(root, point)
	real, err := root.Resolve(point)
	if err == nil && !root.Exists(real) {
		err = m.box.IDs.AsRoot(func() error {
			if info.IsDir() {
				return root.MkdirAll(real)
			}
			return root.WriteFile(real, nil, 0o644)
		})
	}
	if err != nil {
		return err
	}
	// In the container's mount namespace, a path is resolved within the container's root.
	inside := func(do func() error) error { return mount.InNamespaces([]string{m.leader.Path("ns/mnt")}, do) }
	if err := inside(func() error { return mount.Attach(source, real) }); err != nil {
		return err
	}
	m.undo = append(m.undo, func() error {
		_ = inside(func() error { return unix.Unmount(real, unix.MNT_DETACH) }) // the step may have done that
		return nil
	})
	return nil
}

func (m *mounter) tmpfs(size int64) (*os.File, error) {
	options := [][2]string{{"mode", "1777"}, {"uid", strconv.Itoa(m.box.IDs.Base)},
		{"gid", strconv.Itoa(m.box.IDs.Base)}}
	if size > 0 {
		options = append(options, [2]string{"size", strconv.FormatInt(size, 10)})
	}
	return mount.TmpfsWith(options...)
}

// inMemory returns a mount of one file that is on no disk.
func (m *mounter) inMemory(spec buildfile.Mount, content []byte) (file *os.File, err error) {
	dir, err := m.tmpfs(0)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	name := tree.FDPath(dir) + "/file"
	if err := os.WriteFile(name, content, 0o600); err != nil {
		return nil, err
	}
	if err := errors.Join(os.Chown(name, m.box.IDs.Base+spec.UID, m.box.IDs.Base+spec.GID), unix.Chmod(name,
		spec.Mode)); err != nil {
		return nil, err
	}
	err = mount.Privately(func() error { // only a mount that is attached can be cloned
		if err := mount.Attach(dir, m.Draft.Dir()); err != nil {
			return err
		}
		defer unix.Unmount(m.Draft.Dir(), unix.MNT_DETACH) //nolint:errcheck // it goes with the namespace anyway
		file, err = mount.Clone(name)
		return err
	})
	return file, err
}

// fromDisk returns a mount of a path of the host, whose owners are those that the steps should see.
func (m *mounter) fromDisk(name string) (*os.File, error) {
	if !m.box.Userns {
		return mount.CloneOne(name)
	}
	namespace, err := m.box.IDs.Namespace()
	if err != nil {
		return nil, err
	}
	defer namespace.Close()
	return idmap.Shifted(name, namespace)
}

// copySource copies the source of a mount to the path as within dir.
func (m *mounter) copySource(ctx context.Context, spec buildfile.Mount, dir, as string) error {
	found := false
	err := m.eachMatch(ctx, m.step, spec.From, escape(cmp.Or(spec.Source, "/")), func(s source) error {
		found = true
		_, err := tree.Fill(dir, func(sink tree.Sink) error { return s.walk(ctx, as, nil, sink) })
		return err
	})
	if err == nil && !found {
		return fmt.Errorf("nothing matches %s", text.Printable(spec.Source))
	}
	return err
}

// bindMount mounts a copy of the source, so that what the step writes there is discarded.
func (m *mounter) bindMount(ctx context.Context, spec buildfile.Mount) (*os.File, error) {
	dir, err := os.MkdirTemp(m.Draft.Dir(), "bind")
	if err != nil {
		return nil, err
	}
	m.undo = append(m.undo, func() error { return tree.RemoveAll(dir) })
	if err := m.copySource(ctx, spec, dir, "/source"); err != nil {
		return nil, err
	}
	return m.fromDisk(dir + "/source")
}

func (m *mounter) cacheMount(ctx context.Context, spec buildfile.Mount) (*os.File, error) {
	key := digest("mount", spec.ID, spec.UID, spec.GID, spec.Mode)
	lockName := key[:32]
	if !slices.Contains(m.locked, lockName) { // a step may mount one cache twice
		held, err := m.cache.Data.Locks().Wait(ctx, datadir.LockSteps, lockName, m.lockMode(spec, key))
		if err != nil {
			return nil, err
		}
		m.locked, m.undo = append(m.locked, lockName), append(m.undo, func() error { held.Release(); return nil })
	}
	entry := m.cache.Find(key, nil)
	if entry == nil {
		var err error
		entry, err = m.cache.Put(key, nil, stepcache.Entry{Text: "cache mount " + spec.ID}, func(dir string) error {
			if spec.From != "" {
				return m.copySource(ctx, spec, dir, "/")
			}
			return errors.Join(os.Chown(dir, spec.UID, spec.GID), unix.Chmod(dir, spec.Mode))
		})
		if err != nil {
			return nil, err
		}
	}
	m.made[key] = entry
	return m.fromDisk(entry.Files())
}

// lockMode is exclusive for a cache that is not to be shared, or has yet to be created.
func (m *mounter) lockMode(spec buildfile.Mount, key string) lock.Mode {
	if spec.Exclusive || m.cache.Find(key, nil) == nil {
		return lock.Exclusive
	}
	return lock.Shared
}
