// Package guest is the virtual machine's init. It mounts the disks as an overlay, runs one command and
// powers off.
package guest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/tree"
	"sdme/sdme-vm/internal/initramfs"
	"sdme/sdme-vm/internal/wire"
)

// RunStage runs as the guest's init and never returns, if this process was started as that. Otherwise
// it returns.
func RunStage() {
	if os.Getpid() != 1 || os.Args[0] != "/init" {
		return
	}
	if err := serve(); err != nil {
		fmt.Println("sdme-vm:", err) // the host shows the console if it gets no reply
	}
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART) // which ends QEMU, as our exit would
	os.Exit(1)
}

func serve() error {
	if err := mount("proc", "/proc", "proc", 0, ""); err != nil {
		return err
	}
	if err := mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
		return err
	}
	if err := mount("devtmpfs", "/dev", "devtmpfs", 0, ""); err != nil {
		return err
	}
	modules, _ := filepath.Glob(initramfs.ModulesDir + "/*")
	for _, path := range modules {
		module, err := os.ReadFile(path)
		if err == nil {
			err = unix.InitModule(module, "")
		}
		if err != nil {
			fmt.Println("sdme-vm:", path, err) // whatever needs it fails below
		}
	}
	var ports [2]*wire.Port
	for i, name := range []string{wire.ControlPort, wire.InputPort} {
		device, err := find("/sys/class/virtio-ports/*/name", name)
		if err != nil {
			return err
		}
		fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		ports[i] = &wire.Port{ReadWriter: patient{os.NewFile(uintptr(fd), name)}}
	}
	var job wire.Job
	_, data, err := ports[0].Receive()
	if err != nil {
		return err
	}
	if err = json.Unmarshal(data, &job); err != nil {
		return err
	}
	var reply app.Reply
	state, err := enter(job)
	if err == nil {
		reply.Code, err = run(job, ports[0], ports[1])
	}
	if hint, code := fault.Explain(err); err != nil {
		reply = app.Reply{Code: cmp.Or(code, fault.OwnFailure), Error: err.Error(), Hint: hint}
	}
	unix.Sync()
	if state != nil {
		const freeze = 0xc0045877 // FIFREEZE leaves the disk as clean as an unmount, which the overlay prevents
		_ = unix.IoctlSetInt(int(state.Fd()), freeze, 0)
	}
	if err := ports[0].Send(wire.Exit, reply); err != nil {
		return err
	}
	time.Sleep(time.Hour) // the host kills the machine once it has read all output
	return nil
}

// patient is a port that retries at EOF, which a port reports until the host's side is known to be
// connected.
type patient struct{ *os.File }

func (p patient) Read(data []byte) (int, error) {
	for {
		if n, err := p.File.Read(data); err != io.EOF {
			return n, err
		}
		time.Sleep(time.Millisecond)
	}
}

func mount(source, target, kind string, flags uintptr, options string) error {
	err := os.MkdirAll(target, 0o755)
	if err == nil {
		err = unix.Mount(source, target, kind, flags, options)
	}
	if errors.Is(err, unix.ENODEV) {
		return fault.Errorf("the kernel has no %s", kind).
			Hint("choose one that has, with its modules: sdme config set vm_kernel PATH")
	} else if err != nil {
		return fmt.Errorf("mount %s on %s: %w", kind, target, err)
	}
	return nil
}

// find waits for the device whose file in /sys has some content.
func find(pattern, content string) (string, error) {
	for began := time.Now(); time.Since(began) < 20*time.Second; time.Sleep(2 * time.Millisecond) {
		files, _ := filepath.Glob(pattern)
		for _, file := range files {
			device := "/dev/" + filepath.Base(filepath.Dir(file))
			if data, _ := os.ReadFile(file); strings.TrimSpace(string(data)) == content &&
				unix.Access(device, unix.F_OK) == nil {
				return device, nil
			}
		}
	}
	return "", fmt.Errorf("the kernel does not find %s; it needs virtio", content)
}

// enter makes the overlay of the two disks the root, and sets it up. It returns the top directory of
// the state disk.
func enter(job wire.Job) (*os.File, error) {
	lower, err1 := find("/sys/block/*/serial", wire.RootDisk)
	upper, err2 := find("/sys/block/*/serial", wire.StateDisk)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	if err := mount(lower, "/lower", "squashfs", unix.MS_RDONLY, ""); err != nil {
		return nil, err
	}
	if err := mount(upper, "/state", "ext4", 0, "noinit_itable,discard"); err != nil {
		return nil, err
	}
	state, err := os.Open("/state")
	if err != nil {
		return nil, err
	}
	err = os.MkdirAll("/state/upper", 0o755)
	if err == nil {
		err = os.MkdirAll("/state/work", 0o700)
	}
	if err == nil {
		err = mount("overlay", "/new", "overlay", 0,
			"lowerdir=/lower"+job.Within+",upperdir=/state/upper,workdir=/state/work,"+
				"index=off,metacopy=off,xino=off,redirect_dir=on")
	}
	if err != nil {
		return state, err
	}
	// pivot_root cannot leave an initramfs, so the new root is moved over it.
	if err := os.Chdir("/new"); err != nil {
		return state, err
	}
	if err := unix.Mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return state, err
	}
	if err := unix.Chroot("."); err != nil {
		return state, err
	}
	if err := os.Chdir("/"); err != nil {
		return state, err
	}
	for _, m := range [][3]string{
		{"/proc", "proc"}, {"/sys", "sysfs"}, {"/sys/fs/cgroup", "cgroup2"}, {"/dev", "devtmpfs"},
		{"/dev/pts", "devpts", "mode=620,gid=5,ptmxmode=666"}, {"/dev/shm", "tmpfs", "mode=1777"},
	} {
		if err := mount(m[1], m[0], m[1], 0, m[2]); err != nil {
			return state, err
		}
	}
	for name, target := range map[string]string{"fd": "", "stdin": "/0", "stdout": "/1", "stderr": "/2"} {
		if err == nil {
			err = os.Symlink("/proc/self/fd"+target, "/dev/"+name)
		}
	}
	if err == nil {
		err = unix.Sethostname([]byte(job.App.Hostname))
	}
	if err == nil {
		err = addMissingFiles(job)
	}
	if err == nil {
		err = connect(job.Network)
	}
	for _, bind := range job.Binds {
		if err == nil {
			err = mount(bind.Tag, bind.Target, "virtiofs", map[bool]uintptr{true: unix.MS_RDONLY}[bind.ReadOnly], "")
		}
	}
	if err != nil {
		return state, err
	}
	return state, os.MkdirAll(job.App.Dir, 0o755)
}

// QEMU's user network has these addresses.
const address, gateway, nameServer = "10.0.2.15/24", "10.0.2.2", "10.0.2.3"

// addMissingFiles adds the files that an image may lack.
func addMissingFiles(job wire.Job) error {
	root, err := tree.OpenRoot("/")
	if err != nil {
		return err
	}
	defer root.Close()
	if !root.Exists("/tmp") {
		err = root.MkdirAll("/tmp")
		if err == nil {
			err = unix.Chmod("/tmp", 0o1777)
		}
	}
	isEmpty := func(path string) bool {
		st, err := root.Stat(path)
		return err != nil || st.Size == 0
	}
	if isEmpty("/etc/hosts") {
		if err == nil {
			err = root.WriteFile("/etc/hosts",
				[]byte("127.0.0.1\tlocalhost\n::1\tlocalhost\n127.0.1.1\t"+job.App.Hostname+"\n"), 0o644)
		}
	}
	// The image's own resolv.conf would name the server of the machine that built it.
	if isEmpty("/etc/resolv.conf") || job.Network {
		if err == nil {
			err = root.WriteFile("/etc/resolv.conf", []byte("nameserver "+cmp.Or(job.NameServer, nameServer)+"\n"),
				0o644)
		}
	}
	return err
}

func connect(outward bool) error {
	_ = os.WriteFile("/proc/sys/net/ipv4/ip_unprivileged_port_start", []byte("0"), 0) // as under Docker
	for _, name := range map[bool][]string{false: {"lo"}, true: {"lo", "eth0"}}[outward] {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return fmt.Errorf("the interface %s: %w", name, err)
		}
		if err = setUp(link); err != nil {
			return fmt.Errorf("the interface %s: %w", name, err)
		}
	}
	return nil
}

func setUp(link netlink.Link) error {
	if link == nil {
		return nil
	} else if err := netlink.LinkSetUp(link); err != nil || link.Attrs().Flags&net.FlagLoopback != 0 {
		return err
	}
	own, _ := netlink.ParseAddr(address)
	if err := netlink.AddrAdd(link, own); err != nil {
		return err
	}
	return netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: net.ParseIP(gateway)})
}
