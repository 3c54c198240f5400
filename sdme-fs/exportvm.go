package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/term"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/netfiles"
	"sdme/lib/qemu"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/sdme-fs/internal/export"
)

// vmOptions are the flags of export --vm.
type vmOptions struct {
	export.VM
	wanted bool
}

func (o *vmOptions) register(f *cli.Flags) {
	o.Interfaces = 1
	f.Group("Virtual machines")
	f.Bool(&o.wanted, "vm", "make a raw disk that boots, and print the QEMU command for it")
	f.Func("swap", "add a swap partition of `SIZE`", o.Swap.Set)
	f.String(&o.Hostname, "hostname", "set the machine's hostname to `H` (default: NAME)")
	looksLikeAddress := func(following []string) bool {
		return following[0] != "" && strings.Trim(following[0], "0123456789.") == "" || strings.Count(following[0],
			":") > 1
	}
	f.OptionalFunc("dns", "use the name server `IP`, or with no IP the host's (default: from DHCP)", looksLikeAddress,
		func(value string) error {
			if value == "" {
				own, err := netfiles.UpstreamResolvConf("/etc/resolv.conf")
				o.DNS = append(o.DNS, netfiles.Values(own, "nameserver")...)
				return err
			}
			address, err := netip.ParseAddr(value)
			if o.DNS = append(o.DNS, address.WithZone("").String()); err != nil {
				return fmt.Errorf("%q is not an address", value)
			}
			return nil
		})
	f.Func("net-ifaces", "configure `N` network interfaces with DHCP (default: 1)", func(value string) (err error) {
		if o.Interfaces, err = strconv.Atoi(value); err != nil || o.Interfaces < 0 || o.Interfaces > 8 {
			return fmt.Errorf("%q is not from 0 to 8", value)
		}
		return nil
	})
	f.Func("root-password", "set root's password to `P`; - reads it from stdin", func(value string) error {
		o.Password = &value
		return nil
	})
	f.Func("ssh-key", "add the public `KEY`, or the keys in that file, to root's authorized_keys",
		func(value string) error {
			if content, err := text.ReadFile(value); err == nil {
				value = content
			}
			if o.SSHKeys += strings.TrimSpace(value) + "\n"; !strings.Contains(value, " AAAA") ||
				strings.Contains(value, "PRIVATE KEY") {
				return errors.New("this is neither a public key nor a file of them")
			}
			return nil
		})
	f.Choice(&o.Install, "install-packages", "whether to add udev if it is missing (auto asks)", "auto", "yes", "no")
}

// check validates and completes the options for exporting the named container or root filesystem.
func (o *vmOptions) check(flags *cli.Flags, subject string) error {
	for _, flag := range strings.Fields("swap hostname dns net-ifaces root-password ssh-key install-packages") {
		if flags.Given(flag) && !o.wanted {
			return fault.Usagef("--%s goes with --vm", flag)
		}
	}
	if !o.wanted {
		return nil
	}
	o.Hostname = cmp.Or(o.Hostname, strings.TrimPrefix(subject, "fs:"))
	if err := name.Check("host", strings.ReplaceAll(o.Hostname, ".", "-")); err != nil || o.Password == nil ||
		*o.Password != "-" {
		return err
	}
	var typed string
	var err error
	if terminal.Is(os.Stdin) {
		fmt.Fprint(os.Stderr, "root's password: ")
		line, failed := term.ReadPassword(0)
		typed, err = string(line), failed
		fmt.Fprintln(os.Stderr)
	} else {
		typed, err = text.Read(os.Stdin, "stdin")
	}
	if *o.Password, _, _ = strings.Cut(typed, "\n"); err == nil && *o.Password == "" {
		return fault.Errorf("stdin has no password").Hint("for none at all, write: --root-password ''")
	}
	return err
}

func (o *vmOptions) printCommand(env *cli.Env, image string) error {
	kernel, err := qemu.FindKernel(env.Config.VMKernel)
	if err != nil {
		env.Warnf("%v, so fill in VMLINUZ and INITRD", err)
		kernel = qemu.Kernel{Path: "VMLINUZ", Initrd: "INITRD"}
	}
	if o.Password == nil && o.SSHKeys == "" {
		env.Warnf("root has the password that it had in the tree, which is usually none that works; see " +
			"--root-password")
	}
	if image, err = filepath.Abs(image); err == nil {
		_, err = fmt.Println(text.Shell(o.Command(image, kernel)...))
	}
	return err
}
