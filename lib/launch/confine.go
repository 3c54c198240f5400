package launch

import (
	"fmt"
	"strconv"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// RegisterLimits declares the flags of the limits.
func RegisterLimits(f *cli.Flags, l *spec.Limits) {
	f.Func("memory", "limit memory to `SIZE`, with no swap", l.Memory.Set)
	RegisterDisk(f, l)
	f.Func("cpus", "limit CPU time to `N` CPUs, such as 0.5", func(value string) (err error) {
		l.CPUs, err = spec.ParseCPUs(value)
		return err
	})
	f.Func("cpu-weight", "set its share of busy CPUs to `W`, from 1 to 10000 (default: 100)",
		func(value string) (err error) {
			if l.CPUWeight, err = strconv.Atoi(value); err != nil || l.CPUWeight < 1 {
				return fmt.Errorf("%q is not from 1 to 10000", value)
			}
			return nil
		})
}

// RegisterDisk declares --disk.
func RegisterDisk(f *cli.Flags, l *spec.Limits) {
	f.Func("disk", "keep its changes on a separate disk image of `SIZE`", l.Disk.Set)
}

// RegisterConfinement declares the network and security flags. usual describes the default network,
// for the help.
func (o *Options) RegisterConfinement(f *cli.Flags, usual string) {
	s := &o.Spec
	o.flags = f
	f.Group("Network (default: " + usual + ")")
	o.registerNetwork(f, &s.Network)
	f.Group("Security")
	f.Bool(&s.Userns, "u, userns", "use a user namespace, so that its root is an unprivileged user of the host")
	f.Func("userns-nested", "use a user namespace with `N` more blocks of 65536 IDs, for user namespaces inside",
		func(value string) (err error) {
			if s.ExtraIDBlocks, err = strconv.Atoi(value); err != nil || s.ExtraIDBlocks < 0 || s.ExtraIDBlocks > 1000 {
				return fmt.Errorf("%q is not from 0 to 1000", value)
			}
			s.Userns = s.Userns || s.ExtraIDBlocks > 0
			return nil
		})
	f.Bool(&o.hardened, "hardened",
		"use --userns, --private-network and --no-new-privileges, and drop the capabilities in hardened_drop_caps")
	f.Bool(&o.strict, "strict",
		"like --hardened, with minimal capabilities, fewer system calls, and an AppArmor profile")
	f.Bool(&s.Nested, "nested", "allow running containers inside; implies --userns and a veth")
	f.List(&s.AddCaps, "capability", "add the capability `C`")
	f.List(&s.DropCaps, "drop-capability", "drop the capability `C`")
	f.Bool(&s.NoNewPrivileges, "no-new-privileges", "keep setuid programs such as sudo from gaining privileges")
	f.Bool(&s.ReadOnly, "read-only", "make its root filesystem read-only")
	f.List(&s.SyscallFilter, "system-call-filter", "allow the system call or @group `F`; ~F denies it")
	f.String(&s.AppArmorProfile, "apparmor-profile", "confine it with the loaded AppArmor profile `P`")
}

// Hardened reports whether --hardened or --strict was given.
func (o *Options) Hardened() bool { return o.hardened || o.strict }

// harden applies --hardened and --strict.
func (o *Options) harden(env *cli.Env, settings *spec.Spec) error {
	if !o.hardened && !o.strict {
		return nil
	} else if settings.Nested {
		return fault.Usagef("--nested needs the rights that --hardened and --strict take away")
	}
	if err := settings.Validate(); err != nil {
		return fault.Usagef("%w", err)
	}
	asked := settings.Security
	settings.Harden(env.Config.HardenedDropCaps, o.strict)
	if o.flags.Given("no-new-privileges") {
		settings.NoNewPrivileges = asked.NoNewPrivileges
	}
	if o.flags.Given("apparmor-profile") {
		settings.AppArmorProfile = asked.AppArmorProfile
	}
	if settings.IsClone() && !settings.Kube && settings.NoNewPrivileges {
		env.Progressf("this clone is hardened: sudo gains no rights in it, and it has no network but " +
			"what flags give it")
	}
	return nil
}

func (o *Options) registerNetwork(f *cli.Flags, n *spec.Network) {
	RegisterAllow(f, &n.Allow)
	f.Bool(&n.Private, "private-network", "give it its own network, with only a loopback")
	f.Bool(&n.Veth, "network-veth", "connect it to the host with a veth, with DHCP and NAT")
	f.String(&n.Zone, "network-zone", "connect it to the containers and pods of `ZONE`, which can reach it by name")
	f.String(&n.Bridge, "network-bridge", "connect it to the host's `BRIDGE`")
	f.String(&n.Pod, "pod", "run it in the network of `POD`")
	RegisterPorts(f, "p, port", &n.Ports)
	f.Func("network, net", "use the network `N`: none for --private-network, or host", func(value string) error {
		if value != "none" && value != "host" {
			return fault.Errorf("%q is neither none nor host", value).Hint("use --network-zone %s, or --network-veth",
				text.Shell(value))
		}
		n.Private, o.hostNetwork = value == "none", value == "host"
		return nil
	})
}

// RegisterPorts declares a flag that takes a port or a range of them.
func RegisterPorts(f *cli.Flags, names string, ports *[]network.Port) {
	f.Func(names, "publish a port, as `[PROTO:]HOST[:CONT]` or [IP:]HOST:CONT[/PROTO]; a port may be a range such as "+
		"8000-8010",
		func(value string) error {
			more, err := network.ParsePorts(value)
			*ports = append(*ports, more...)
			return err
		})
}

// WantsHostNetwork reports whether --network host was given.
func (o *Options) WantsHostNetwork() bool { return o.hostNetwork }
