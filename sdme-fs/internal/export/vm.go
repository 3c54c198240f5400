package export

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/GehirnInc/crypt/sha512_crypt"
	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/netfiles"
	"sdme/lib/qemu"
	"sdme/lib/size"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/bootable"
)

// VM holds the settings of a disk image that boots as a virtual machine.
type VM struct {
	Swap              size.Bytes
	Hostname, SSHKeys string
	// Password, if set, is root's password. An empty password lets anyone log in.
	Password   *string
	DNS        []string
	Interfaces int
	// Install is the policy for adding udev: auto, yes or no.
	Install string
}

// serialGetty is systemd's serial-getty@.service, without the wait for a device that only udev would
// announce.
const serialGetty = `[Unit]
Description=Serial Getty on %I
After=systemd-user-sessions.service
Before=getty.target

[Service]
ExecStart=-/sbin/agetty --keep-baud 115200,57600,38400,9600 %I $TERM
Type=idle
Restart=always
UtmpIdentifier=%I
TTYPath=/dev/%I
TTYReset=yes
TTYVHangup=yes
IgnoreSIGPIPE=no
SendSIGHUP=yes
`

func (s *Subject) has(paths ...string) bool { return slices.ContainsFunc(paths, s.Root.Exists) }

func (s *Subject) hasUdev() bool { return s.has("/usr/bin/udevadm", "/bin/udevadm") }

// put records an edit for a path in the tree. The last element of the path is not followed.
func (s *Subject) put(name string, edit tree.Edit) {
	dir, _ := s.Root.Resolve(path.Dir(name)) // a loop fails when it is written
	s.Edits[path.Join(cmp.Or(dir, path.Dir(name)), path.Base(name))] = edit
}

// PrepareVM records the edits that make the tree boot as a virtual machine. If it installs udev, it
// does so in a copy in scratch.
func (s *Subject) PrepareVM(ctx context.Context, vm VM, filesystem, scratch string) error {
	if !s.has("/usr/lib/systemd/systemd", "/lib/systemd/systemd") {
		return fault.Errorf("the tree has no systemd to boot").Hint("for an app, use: sdme vm run")
	}
	commands, err := bootable.ForVM(ctx, s.env, s.Root.Path(), vm.Install, s.hasUdev())
	if err != nil {
		return err
	}
	if err = s.run(ctx, commands, scratch+"/vm"); err != nil {
		return err
	}
	const units = "/etc/systemd/system/"
	fstab := fmt.Sprintf("/dev/vda1 / %s defaults 0 0\n", filesystem)
	if vm.Swap > 0 {
		fstab += "/dev/vda2 none swap nofail 0 0\n"
	}
	s.put("/etc/fstab", tree.FileEdit(fstab, 0o644))
	s.put("/etc/machine-id", tree.FileEdit("", 0o444))
	s.put("/etc/hostname", tree.FileEdit(vm.Hostname+"\n", 0o644))
	hosts, _ := s.Root.ReadFile("/etc/hosts", 64<<20) // a missing file counts as empty
	s.put("/etc/hosts", tree.FileEdit(cmp.Or(netfiles.OwnHosts(string(hosts)),
		"127.0.0.1\tlocalhost")+"\n127.0.1.1\t"+vm.Hostname+"\n", 0o644))
	if !s.hasUdev() {
		s.env.Warnf("the tree has no udev, so the machine gets a login but no network or swap; " +
			"--install-packages yes adds it")
		s.put(units+"serial-getty@.service", tree.FileEdit(serialGetty, 0o644))
	}
	enable := func(unit string) {
		s.put(units+"multi-user.target.wants/"+unit, tree.SymlinkEdit("/lib/systemd/system/"+unit))
	}
	if vm.Interfaces > 0 {
		s.put("/etc/systemd/network/80-dhcp.network",
			tree.FileEdit("[Match]\nName=en* eth*\n\n[Network]\nDHCP=yes\n", 0o644))
		enable("systemd-networkd.service")
	}
	if len(vm.DNS) > 0 {
		s.put("/etc/resolv.conf", tree.FileEdit("nameserver "+strings.Join(vm.DNS, "\nnameserver ")+"\n", 0o644))
	} else if s.has("/lib/systemd/systemd-resolved") {
		s.put("/etc/resolv.conf", tree.SymlinkEdit("../run/systemd/resolve/stub-resolv.conf"))
		enable("systemd-resolved.service")
	} else if vm.Interfaces > 0 {
		s.env.Warnf("the tree has no systemd-resolved to take name servers from DHCP; give one with --dns")
	}
	if vm.SSHKeys != "" {
		if !s.has("/root/.ssh") {
			s.put("/root/.ssh", tree.Edit{Entry: &tree.Entry{Mode: unix.S_IFDIR | 0o700, Mtime: time.Now()}})
		}
		keys, _ := s.Root.ReadFile("/root/.ssh/authorized_keys", 1<<20) // a missing file counts as empty
		s.put("/root/.ssh/authorized_keys", tree.FileEdit(strings.TrimSpace(string(keys)+"\n"+vm.SSHKeys)+"\n", 0o600))
	}
	if vm.Password == nil {
		return nil
	}
	return s.setPassword(*vm.Password)
}

func (s *Subject) setPassword(password string) (err error) {
	var hash string
	if password != "" {
		if hash, err = sha512_crypt.New().Generate([]byte(password), nil); err != nil {
			return err
		}
	}
	edit := tree.FileEdit("", 0o600)
	old, _ := s.Root.ReadFile("/etc/shadow", 64<<20) // a missing file counts as empty
	if e, err := s.Root.Entry("/etc/shadow"); err == nil && e.Type() == unix.S_IFREG {
		s.ids.Unshift(e)
		edit.Entry = e
	}
	edit.Content = fmt.Appendf(nil, "root:%s:%d:0:99999:7:::\n", hash, time.Now().Unix()/86400)
	for line := range strings.Lines(string(old)) {
		if !strings.HasPrefix(line, "root:") {
			edit.Content = append(edit.Content, line...)
		}
	}
	s.put("/etc/shadow", edit)
	return nil
}

// partition gives an image a GPT with a root partition of some size, and swap behind it.
func (vm *VM) partition(ctx context.Context, file *os.File, root size.Bytes) error {
	sfdisk, err := host.Program("sfdisk", "fdisk")
	if err != nil {
		return err
	}
	swap := (vm.Swap + size.MiB - 1) / size.MiB * size.MiB
	if err := file.Truncate(int64(rootOffset + root + swap + size.MiB)); err != nil {
		return err
	}
	table := fmt.Sprintf("label: gpt\nstart=%d, size=%d, type=L, name=root\n", rootOffset/512, root/512)
	if swap > 0 {
		table += fmt.Sprintf("start=%d, size=%d, type=S, name=swap\n", (rootOffset+root)/512, swap/512)
	}
	cmd := exec.CommandContext(ctx, sfdisk, "--quiet", "--no-reread", "--no-tell-kernel", "/proc/self/fd/3")
	cmd.Stdin, cmd.ExtraFiles = strings.NewReader(table), []*os.File{file}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("sfdisk: %w: %s", err, strings.TrimSpace(string(out)))
	} else if swap == 0 {
		return nil
	}
	loop, err := mount.Image{File: file, Offset: int64(rootOffset + root), Size: int64(swap), Writable: true}.Loop()
	if err != nil {
		return err
	}
	defer loop.Close()
	return host.RunOn(ctx, loop, "mkswap", "util-linux")
}

const rootOffset = size.MiB

// Command boots an image with a kernel.
func (vm *VM) Command(image string, kernel qemu.Kernel) []string {
	machine := qemu.Native()
	argv := slices.Concat([]string{machine.Program}, machine.Flags,
		[]string{"-m", "1G", "-nographic", "-kernel", kernel.Path})
	if kernel.Initrd != "" {
		argv = append(argv, "-initrd", kernel.Initrd)
	}
	argv = append(argv, "-append", "root=/dev/vda1 rw init=/lib/systemd/systemd quiet console="+machine.Console,
		"-drive", "format=raw,if=virtio,file="+qemu.Escape(image))
	for range vm.Interfaces {
		argv = append(argv, "-nic", "user,model=virtio-net-pci")
	}
	if vm.Interfaces == 0 {
		argv = append(argv, "-nic", "none")
	}
	return argv
}
