package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/elfgen"
	"sdme/lib/app"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// The helper programs are placed in the app's own /dev, so that its image stays unchanged.
const isolatePath, shimPath = "/dev/.sdme-isolate", "/dev/.sdme-stdio.so"

// appRoot is an app's root directory while its mounts are being set up.
type appRoot struct {
	*tree.Root
	// readOnly lists the mounts to make read-only once all mount points exist.
	readOnly []*os.File
}

// setUpRoot moves this thread into a new mount namespace whose root is the app's.
func (s *sandbox) setUpRoot() error {
	if err := s.enterNamespaces(); err != nil {
		return err
	}
	dir := app.Root(s.Name)
	if err := unix.Mount(dir, dir, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
		return err
	}
	var err error
	if s.pidNamespace, s.ipcNamespace, err = s.sharedNamespaces(); err != nil {
		return err
	}
	if s.root, err = tree.OpenRoot(dir); err != nil {
		return err
	}
	root := &appRoot{Root: s.root}
	for _, step := range []func(*app.App) error{root.mountKernelFilesystems, root.mountDevices, root.mountSharedFiles,
		root.mountVolumes} {
		if err := step(s.App); err != nil {
			return err
		}
	}
	if err := root.MkdirAll(cmp.Or(s.Dir, "/")); err != nil {
		return err
	}
	readOnly := &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}
	for _, clone := range root.readOnly {
		defer clone.Close()
		if err := unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH, readOnly); err != nil {
			return err
		}
	}
	if s.ReadOnly {
		if err := unix.MountSetattr(unix.AT_FDCWD, dir, 0, readOnly); err != nil {
			return err
		}
	}
	return mount.Pivot(dir)
}

// enterNamespaces gives this thread a mount namespace of its own and, if the app asks for
// them, its pod's network and its own hostname.
func (s *sandbox) enterNamespaces() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return err
	}
	if s.InPod {
		if err := joinNetwork(app.PodDir + "/netns"); err != nil {
			return err
		}
	}
	if s.NoNetwork {
		if err := isolateNetwork(); err != nil {
			return err
		}
	}
	if s.Hostname == "" {
		return nil
	}
	if err := unix.Unshare(unix.CLONE_NEWUTS); err != nil {
		return err
	}
	return unix.Sethostname([]byte(s.Hostname))
}

// isolateNetwork moves this thread into a new network namespace, and brings its loopback up.
func isolateNetwork() error {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return os.NewSyscallError("make a network namespace", err)
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	request, _ := unix.NewIfreq("lo") // the name is short enough
	request.SetUint16(unix.IFF_UP)
	return os.NewSyscallError("bring the loopback up", unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request))
}

func joinNetwork(namespace string) error {
	ns, err := os.Open(namespace)
	if err != nil {
		return err
	}
	defer ns.Close()
	return os.NewSyscallError("join the pod", unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET))
}

func (r *appRoot) mountKernelFilesystems(a *app.App) error {
	// A user namespace may mount /proc only if one is already visible. sdme-isolate later
	// covers this one with the /proc of the app's PID namespace.
	if err := r.mountNew("proc", "/proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
		return err
	}
	if a.OwnNetwork {
		// As under Docker, any user may listen on port 80. If the write is denied, an app that
		// needs the port reports that itself.
		_ = r.Overwrite("/proc/sys/net/ipv4/ip_unprivileged_port_start", []byte("0"))
	}
	for _, sysctl := range a.Sysctls {
		if strings.HasPrefix(sysctl.File, "net/") && !a.OwnNetwork {
			return fmt.Errorf("the sysctl %s would change the host's network", sysctl.File)
		} else if err := r.Overwrite("/proc/sys/"+sysctl.File, []byte(sysctl.Value)); err != nil {
			return fmt.Errorf("cannot set a sysctl: %w", err)
		}
	}
	return r.bind(app.Mount{Source: "/sys", Target: "/sys", ReadOnly: true})
}

func (r *appRoot) mountDevices(a *app.App) error {
	if err := r.mountNew("tmpfs", "/dev", unix.MS_NOSUID, "mode=755,size=4M"); err != nil {
		return err
	}
	for _, name := range []string{"null", "zero", "full", "random", "urandom", "tty", "pts", "shm"} {
		if err := r.bind(app.Mount{Source: "/dev/" + name, Target: "/dev/" + name}); err != nil {
			return err
		}
	}
	for name, target := range map[string]string{"fd": "/proc/self/fd", "stdin": "/proc/self/fd/0",
		"stdout": "/proc/self/fd/1", "stderr": "/proc/self/fd/2", "ptmx": "pts/ptmx"} {
		if err := r.Symlink(target, "/dev/"+name); err != nil {
			return err
		}
	}
	isolate := elfgen.Isolate
	if a.Hardened {
		isolate = func(arch elfgen.Arch) ([]byte, error) {
			return elfgen.IsolateWith(arch, "subset=pid,hidepid=invisible")
		}
	}
	if err := r.writeHelper(isolatePath, isolate, 0o111); err != nil || !a.Journal {
		return err
	}
	return r.writeHelper(shimPath, elfgen.Shim, 0o555)
}

func (r *appRoot) writeHelper(path string, generate func(elfgen.Arch) ([]byte, error), mode os.FileMode) error {
	binary, err := generate(elfgen.Arch(runtime.GOARCH))
	if err != nil {
		return err
	}
	return r.WriteFile(path, binary, mode)
}

// mountSharedFiles gives the app the container's resolv.conf, hosts and hostname.
func (r *appRoot) mountSharedFiles(a *app.App) error {
	for _, file := range app.SharedFiles {
		if _, err := os.Stat(file); err != nil || r.IsMountPoint(file) {
			continue
		}
		source := file
		if _, err := os.Stat(app.PodDir + "/resolv.conf"); err == nil && a.InPod && file == "/etc/resolv.conf" {
			source = app.PodDir + "/resolv.conf"
		}
		if a.DNS != nil && file == "/etc/resolv.conf" {
			own, _ := os.ReadFile(source) // a missing file counts as empty
			source = app.Dir(a.Name) + "/resolv.conf"
			if err := os.WriteFile(source, []byte(a.DNS.ResolvConf(string(own))), 0o644); err != nil {
				return err
			}
		}
		if err := r.bind(app.Mount{Source: source, Target: file}); err != nil {
			return err
		}
	}
	if a.Hostname == "" {
		return nil
	}
	source := app.Dir(a.Name) + "/hostname"
	if err := os.WriteFile(source, []byte(a.Hostname+"\n"), 0o644); err != nil {
		return err
	}
	return r.bind(app.Mount{Source: source, Target: "/etc/hostname"})
}

// mountVolumes mounts the app's volumes, parents before their children.
func (r *appRoot) mountVolumes(a *app.App) (err error) {
	byTarget := func(a, b app.Mount) int { return cmp.Compare(a.Target, b.Target) }
	for _, m := range slices.SortedStableFunc(slices.Values(a.Mounts), byTarget) {
		if m.Source == "" {
			flags, options := uintptr(unix.MS_NOSUID|unix.MS_NODEV), strings.ReplaceAll(m.Options, ",noexec", "")
			if options != m.Options {
				flags |= unix.MS_NOEXEC
			}
			err = r.mountNew("tmpfs", m.Target, flags, cmp.Or(options, "mode=1777"))
		} else {
			err = r.bind(m)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// withMountPoint creates a mount point if it is missing, opens it, and passes it to attach.
func (r *appRoot) withMountPoint(target string, isDir bool, attach func(point *os.File) error) error {
	real, err := r.Resolve(target)
	create := func() error {
		if isDir {
			return r.MkdirAll(real)
		}
		return r.WriteFile(real, nil, 0o644)
	}
	if err == nil && !r.Exists(real) {
		if err = create(); errors.Is(err, unix.EROFS) {
			if err = r.makeRoom(real); err == nil {
				err = create()
			}
		}
	}
	var point *os.File
	if err == nil {
		point, err = r.Open(real, unix.O_PATH)
	}
	if err == nil {
		defer point.Close()
		err = attach(point)
	}
	if err != nil {
		return fmt.Errorf("mount %s: %w", target, err)
	}
	return nil
}

// makeRoom lets a mount point be created in a read-only volume, which must not be written to. It covers
// the nearest directory with a tmpfs that has a bind of each of that directory's entries.
func (r *appRoot) makeRoom(point string) error {
	dir := path.Dir(point)
	for !r.Exists(dir) {
		dir = path.Dir(dir)
	}
	covered, err := r.Sub(dir)
	if err != nil {
		return err
	}
	defer covered.Close()
	names, err1 := covered.ReadDir("/")
	top, err2 := covered.Stat("/")
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if err := r.mountNew("tmpfs", dir, unix.MS_NOSUID|unix.MS_NODEV, fmt.Sprintf("mode=%o,size=1M",
		top.Mode&0o7777)); err != nil {
		return err
	}
	cover, err := r.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	r.readOnly = append(r.readOnly, cover)
	_ = cover.Chown(int(top.Uid), int(top.Gid)) // a user namespace may lack that owner
	for _, name := range names {
		if target, notLink := covered.Readlink("/" + name); notLink == nil {
			err = r.Symlink(target, path.Join(dir, name))
		} else {
			err = r.bind(app.Mount{Source: covered.Path() + "/" + name, Target: path.Join(dir, name)})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *appRoot) mountNew(fsType, target string, flags uintptr, options string) error {
	return r.withMountPoint(target, true, func(point *os.File) error {
		return unix.Mount(fsType, tree.FDPath(point), fsType, flags, options)
	})
}

func (r *appRoot) bind(m app.Mount) error {
	clone, err := cloneSource(m)
	if err != nil {
		return err
	}
	if m.ReadOnly {
		r.readOnly = append(r.readOnly, clone)
		if err := protectSubmounts(clone); err != nil {
			return err
		}
	} else {
		defer clone.Close()
	}
	info, err := clone.Stat()
	if err != nil {
		return err
	}
	return r.withMountPoint(m.Target, info.IsDir(), func(point *os.File) error { return mount.AttachTo(clone, point) })
}
