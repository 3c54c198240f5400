package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/qemu"
	"sdme/lib/size"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-vm/internal/initramfs"
	"sdme/sdme-vm/internal/wire"
)

// machine is a QEMU command line that is being built. QEMU gets files as descriptors, so no path needs
// escaping.
type machine struct {
	*exec.Cmd
	memory size.Bytes
	// console keeps the end of the output of QEMU and the kernel, to show if they fail.
	console text.Tail
	helpers []*exec.Cmd
	// namespace is the network that QEMU runs in, if that is not the host's.
	namespace *os.File
}

// diesWithParent makes a child process end with this one, and keeps the terminal's signals from it.
func diesWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
}

func newMachine(ctx context.Context, env *cli.Env, memory size.Bytes, cpus int) (*machine, error) {
	native := qemu.Native()
	program, err := host.Program(native.Program, native.Package)
	if err != nil {
		return nil, err
	}
	kernel, err := qemu.FindKernel(env.Config.VMKernel)
	if err != nil {
		return nil, err
	}
	initrd, err := initramfs.Open(ctx, filepath.Join(env.Config.Datadir, "cache", "initramfs"), kernel)
	if err != nil {
		return nil, err
	}
	m := &machine{Cmd: exec.Command(program, native.Flags...), memory: memory / size.MiB * size.MiB,
		console: text.Tail{Limit: 2000}}
	m.Stdout, m.Stderr, m.SysProcAttr = &m.console, &m.console, diesWithParent()
	m.add("-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-serial", "stdio",
		"-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny",
		"-m", fmt.Sprint(int64(m.memory), "B"), "-smp", strconv.Itoa(cpus), "-device", "virtio-serial-pci", "-device",
		"virtio-rng-pci",
		"-kernel", kernel.Path, "-initrd", fmt.Sprint("/proc/self/fd/", m.pass(initrd)), "-append",
		"quiet panic=-1 reboot=t console="+native.Console)
	return m, nil
}

// start starts QEMU from this thread, which is locked.
func (m *machine) start() error {
	if m.namespace == nil {
		return m.Start()
	}
	own, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer own.Close()
	if err := unix.Setns(int(m.namespace.Fd()), unix.CLONE_NEWNET); err != nil {
		return os.NewSyscallError("enter the filtered network", err)
	}
	return errors.Join(m.Start(), unix.Setns(int(own.Fd()), unix.CLONE_NEWNET))
}

func (m *machine) add(args ...string) { m.Args = append(m.Args, args...) }

// pass adds a file to those that QEMU inherits, and returns its descriptor number there.
func (m *machine) pass(f *os.File) int {
	m.ExtraFiles = append(m.ExtraFiles, f)
	return 2 + len(m.ExtraFiles)
}

func (m *machine) addDisk(disk *os.File, serial, options string) {
	m.add("-drive", fmt.Sprintf("id=%s,if=none,format=raw,file=/proc/self/fd/%d,%s", serial, m.pass(disk), options),
		"-device", "virtio-blk-pci,drive="+serial+",serial="+serial)
}

func (m *machine) addPort(name string) (*wire.Port, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	m.add("-chardev", fmt.Sprintf("socket,id=%s,fd=%d", name, m.pass(os.NewFile(uintptr(pair[0]), name))), "-device",
		"virtserialport,chardev="+name+",name="+name)
	return &wire.Port{ReadWriter: os.NewFile(uintptr(pair[1]), name)}, nil
}

// share starts a virtiofsd for a directory. The host enforces a read-only share, so the guest cannot
// remount it.
func (m *machine) share(tag string, bind spec.Bind) error {
	if info, err := os.Stat(bind.Host); err != nil || !info.IsDir() {
		return fault.Errorf("cannot share %s: it is not a directory", bind.Host).Hint("name one that exists")
	}
	program, err := host.Program("virtiofsd", "virtiofsd")
	for _, dir := range []string{"/usr/libexec", "/usr/lib", "/usr/lib/qemu"} {
		if err != nil && unix.Access(dir+"/virtiofsd", unix.X_OK) == nil {
			program, err = dir+"/virtiofsd", nil
		}
	}
	if err != nil {
		return err
	}
	// The socket is on a filesystem that no other process can reach, and that ends with this one.
	scratch, err := mount.Tmpfs()
	if err != nil {
		return err
	}
	defer scratch.Close()
	address := &net.UnixAddr{Name: tree.FDPath(scratch) + "/socket"}
	listener, err := net.ListenUnix("unix", address)
	if err != nil {
		return err
	}
	defer listener.Close()
	conn, err := net.DialUnix("unix", nil, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	theirs, err1 := listener.File()
	ours, err2 := conn.File()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	defer theirs.Close()
	const point = "/run/share" // in a mount namespace of its own, so that no path needs escaping
	daemon := exec.Command(program, "--fd=3", "-o", "source="+point, "-o", "cache=auto")
	daemon.ExtraFiles, daemon.Stderr, daemon.SysProcAttr = []*os.File{theirs}, &m.console, diesWithParent()
	started := make(chan error, 1)
	go func() {
		started <- mount.Privately(func() error {
			clone, err := mount.Clone(bind.Host)
			if err == nil && bind.ReadOnly {
				err = unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE,
					&unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
			}
			if err == nil {
				err = unix.Mount("tmpfs", "/run", "tmpfs", 0, "")
			}
			if err == nil {
				err = os.Mkdir(point, 0o700)
				if err == nil {
					err = mount.Attach(clone, point)
				}
			}
			if err == nil {
				err = daemon.Start()
			}
			if err != nil {
				return err
			}
			started <- nil
			return daemon.Wait() // it would be killed if this thread ended
		})
	}()
	if err := <-started; err != nil {
		return err
	}
	if m.helpers = append(m.helpers, daemon); len(m.helpers) == 1 {
		m.add("-object", fmt.Sprint("memory-backend-memfd,id=memory,share=on,size=", int64(m.memory)), "-machine",
			"memory-backend=memory")
	}
	m.add("-chardev", fmt.Sprintf("socket,id=%s,fd=%d", tag, m.pass(ours)), "-device",
		"vhost-user-fs-pci,chardev="+tag+",tag="+tag)
	return nil
}

func (m *machine) closeFiles() {
	for _, f := range m.ExtraFiles {
		f.Close()
	}
}

func (m *machine) close() {
	m.closeFiles()
	for _, helper := range m.helpers {
		_ = unix.Kill(-helper.Process.Pid, unix.SIGKILL) // it ends with QEMU, if that ever ran
	}
}

// consoleTail is the end of the console's output, as indented lines to follow an error.
func (m *machine) consoleTail() string {
	return text.Indented(strings.Split(strings.ReplaceAll(m.console.String(), "\r", ""), "\n"))
}
