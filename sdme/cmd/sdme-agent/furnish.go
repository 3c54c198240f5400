package main

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/elfgen"
	"sdme/lib/app"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// The helpers lie in the app's own /dev, so that its image is left as it is.
const isolatePath, shimPath = "/dev/.sdme-isolate", "/dev/.sdme-stdio.so"

// furnisher mounts things in an app's root. The first error stops all further work.
type furnisher struct {
	root *tree.Root
	// readOnly has to wait until all mount points are made.
	readOnly []*os.File
	err      error
}

// furnish gives this thread the app's view of the world as its root.
func (s *sandbox) furnish() error {
	f := &furnisher{}
	f.try(unix.Unshare(unix.CLONE_NEWNS))
	f.try(unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""))
	resolvConf := "/etc/resolv.conf"
	if s.InPod {
		f.try(join(app.PodDir + "/netns"))
		if _, err := os.Stat(app.PodDir + "/resolv.conf"); err == nil {
			resolvConf = app.PodDir + "/resolv.conf"
		}
	}
	dir := app.Root(s.Name)
	if f.try(unix.Mount(dir, dir, "", unix.MS_BIND|unix.MS_REC, "")); f.err == nil {
		f.root, f.err = tree.OpenRoot(dir)
	}
	if f.err != nil {
		return f.err
	}
	s.root = f.root
	// A user namespace may mount /proc only where it can see one. sdme-isolate covers this with the app's own.
	f.fresh("proc", "/proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	if s.OwnNetwork {
		// As under Docker, any user may have port 80. Where this is denied, the app says what it lacks.
		_ = f.root.Overwrite("/proc/sys/net/ipv4/ip_unprivileged_port_start", []byte("0"))
	}
	f.bind(app.Mount{Source: "/sys", Target: "/sys", ReadOnly: true})
	f.devices(s.Journal)
	for _, file := range app.SharedFiles {
		if _, err := os.Stat(file); err == nil && !f.isMounted(file) {
			f.bind(app.Mount{Source: cmp.Or(map[string]string{"/etc/resolv.conf": resolvConf}[file], file), Target: file})
		}
	}
	if s.Hostname != "" {
		f.try(cmp.Or(unix.Unshare(unix.CLONE_NEWUTS), unix.Sethostname([]byte(s.Hostname)), os.WriteFile(app.Dir(s.Name)+"/hostname", []byte(s.Hostname+"\n"), 0o644)))
		f.bind(app.Mount{Source: app.Dir(s.Name) + "/hostname", Target: "/etc/hostname"})
	}
	for _, m := range slices.SortedStableFunc(slices.Values(s.Mounts), func(a, b app.Mount) int { return cmp.Compare(a.Target, b.Target) }) {
		if m.Source == "" {
			f.fresh("tmpfs", m.Target, unix.MS_NOSUID|unix.MS_NODEV, "mode=1777")
		} else {
			f.bind(m)
		}
	}
	f.try(f.root.MkdirAll(cmp.Or(s.Dir, "/")))
	readOnly := &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}
	for _, clone := range f.readOnly {
		f.try(unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, readOnly))
		clone.Close()
	}
	if s.ReadOnly {
		f.try(unix.MountSetattr(unix.AT_FDCWD, dir, 0, readOnly))
	}
	if f.err != nil {
		return f.err
	}
	return mount.Pivot(dir)
}

func join(namespace string) error {
	ns, err := os.Open(namespace)
	if err != nil {
		return err
	}
	defer ns.Close()
	return os.NewSyscallError("join the pod", unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET))
}

func (f *furnisher) try(err error) { f.err = cmp.Or(f.err, err) }

// isMounted reports whether the user has bound something there.
func (f *furnisher) isMounted(name string) bool {
	file, err := f.root.Open(name, unix.O_PATH)
	if err != nil {
		return false
	}
	defer file.Close()
	var st unix.Statx_t
	return unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH, 0, &st) == nil && st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

// on calls attach with a mount point in the app's root, made if need be.
func (f *furnisher) on(target string, isDir bool, attach func(point *os.File) error) {
	if f.err != nil {
		return
	}
	real, err := f.root.Resolve(target)
	if err == nil && isDir {
		err = f.root.MkdirAll(real)
	} else if err == nil && !f.root.Exists(real) {
		err = f.root.WriteFile(real, nil, 0o644)
	}
	var point *os.File
	if err == nil {
		point, err = f.root.Open(real, unix.O_PATH)
	}
	if err == nil {
		defer point.Close()
		err = attach(point)
	}
	if err != nil {
		f.err = fmt.Errorf("mount %s: %w", target, err)
	}
}

func (f *furnisher) fresh(kind, target string, flags uintptr, options string) {
	f.on(target, true, func(point *os.File) error { return unix.Mount(kind, tree.FDPath(point), kind, flags, options) })
}

func (f *furnisher) bind(m app.Mount) {
	clone, err := cloneSource(m)
	if f.try(err); err != nil {
		return
	}
	info, err := clone.Stat()
	if f.try(err); err == nil {
		f.on(m.Target, info.IsDir(), func(point *os.File) error { return mount.AttachTo(clone, point) })
	}
	if m.ReadOnly {
		f.readOnly = append(f.readOnly, clone)
	} else {
		clone.Close()
	}
}

func (f *furnisher) devices(withShim bool) {
	f.fresh("tmpfs", "/dev", unix.MS_NOSUID, "mode=755,size=4M")
	for _, name := range []string{"null", "zero", "full", "random", "urandom", "tty", "pts", "shm"} {
		f.bind(app.Mount{Source: "/dev/" + name, Target: "/dev/" + name})
	}
	if f.err != nil {
		return
	}
	for name, target := range map[string]string{"fd": "/proc/self/fd", "stdin": "/proc/self/fd/0", "stdout": "/proc/self/fd/1", "stderr": "/proc/self/fd/2", "ptmx": "pts/ptmx"} {
		f.try(f.root.Symlink(target, "/dev/"+name))
	}
	isolate, err := elfgen.Isolate(elfgen.Arch(runtime.GOARCH))
	f.try(cmp.Or(err, f.root.WriteFile(isolatePath, isolate, 0o111)))
	if withShim {
		shim, err := elfgen.Shim(elfgen.Arch(runtime.GOARCH))
		f.try(cmp.Or(err, f.root.WriteFile(shimPath, shim, 0o555)))
	}
}
