package main

import (
	"cmp"
	"fmt"
	"os"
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
		if err := unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, readOnly); err != nil {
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
	if err := r.writeHelper(isolatePath, elfgen.Isolate, 0o111); err != nil || !a.Journal {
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
	if err == nil && isDir {
		err = r.MkdirAll(real)
	} else if err == nil && !r.Exists(real) {
		err = r.WriteFile(real, nil, 0o644)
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
	} else {
		defer clone.Close()
	}
	info, err := clone.Stat()
	if err != nil {
		return err
	}
	return r.withMountPoint(m.Target, info.IsDir(), func(point *os.File) error { return mount.AttachTo(clone, point) })
}
