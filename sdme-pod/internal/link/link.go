// Package link makes a pod's namespace and veth, and keeps its DHCP lease.
package link

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/network"
)

// inner is the name of the pod's end of the veth. It is the name that nspawn uses in a container.
const inner = "host0"

// NewNamespace creates a network namespace with a working loopback, held by a mount on path.
func NewNamespace(path string) error {
	if err := mount.DetachBelow(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	return mount.OnOwnThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("make a network namespace", err)
		}
		if err := up("lo"); err != nil {
			return err
		}
		// In a user namespace, a container's root has no capabilities over this network. The network
		// belongs to the pod alone, so any user in it may use any port, and ping.
		for name, value := range map[string]string{"ip_unprivileged_port_start": "0",
			"ping_group_range": "0 2147483647"} {
			_ = os.WriteFile("/proc/sys/net/ipv4/"+name, []byte(value), 0) // the host's /proc/sys may be read-only
		}
		return os.NewSyscallError("mount the namespace",
			unix.Mount("/proc/thread-self/ns/net", path, "", unix.MS_BIND, ""))
	})
}

func up(name string) error {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkSetUp(link)
	}
	if err != nil {
		return fmt.Errorf("bring up %s: %w", name, err)
	}
	return nil
}

// Veth is a link between the host and a namespace.
type Veth struct {
	Namespace, HostEnd string
	// Bridge is the zone's, if the host's end is on one.
	Bridge string
}

// Create creates the veth. The same seed gives the same MAC address, and so usually the same lease.
func (v Veth) Create(seed string) error {
	if err := v.Delete(); err != nil {
		return err
	}
	namespace, err := os.Open(v.Namespace)
	if err != nil {
		return err
	}
	defer namespace.Close()
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = v.HostEnd, inner,
		network.HardwareAddress(seed), netlink.NsFd(namespace.Fd())
	if err := netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("make the veth %s: %w", v.HostEnd, err)
	}
	if v.Bridge != "" {
		if err := network.WithBridge(v.Bridge, func() error { return v.join(veth) }); err != nil {
			return fmt.Errorf("join the bridge %s: %w", v.Bridge, err)
		}
	}
	return errors.Join(up(v.HostEnd), network.Inside(v.Namespace, func() error { return up(inner) }))
}

func (v Veth) join(veth netlink.Link) error {
	bridge, err := netlink.LinkByName(v.Bridge)
	if err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetMaster(veth, bridge), netlink.LinkSetUp(bridge))
}

// Delete removes the link, and its bridge if nothing else is on that.
func (v Veth) Delete() error {
	if link, err := netlink.LinkByName(v.HostEnd); err == nil {
		if err := netlink.LinkDel(link); err != nil && !errors.Is(err, unix.ENODEV) {
			return err
		}
	}
	if v.Bridge == "" {
		return nil
	}
	return network.DropBridge(v.Bridge)
}
