// Package link connects a container's network namespace to a new one that has no other interface, and
// opens the sockets there on which all of the container's traffic arrives.
package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sdme/lib/gateway"
	"sdme/lib/mount"
	"sdme/lib/network"
	"sdme/lib/tree"
	"sdme/sdme-gateway/internal/packet"
)

// Family holds the addresses of one IP version.
type Family struct {
	Gateway, Container netip.Addr
	// bits is the length of the prefix that has both.
	bits int
}

// These are the addresses on the veth.
var (
	IPv4 = Family{netip.MustParseAddr(gateway.NameServer), netip.MustParseAddr("198.18.0.2"), 30}
	IPv6 = Family{netip.MustParseAddr("fd73:646d:6500::1"), netip.MustParseAddr("fd73:646d:6500::2"), 126}
)

const (
	outer, inner = "gateway0", "eth0"
	// MTU is so large that no datagram is fragmented.
	MTU       = 65535
	batchSize = 7 * MTU
	// port is where the sockets listen, whichever port a packet is for.
	port = 1
	// congestionControl is one that every kernel has. Pacing, as BBR does it, only costs time on a veth.
	congestionControl = "reno"
)

// Connect sets up both namespaces. Each of the proxies gets a listener on the container's loopback.
func Connect(container, dir *os.File, proxies []netip.AddrPort) (*Sockets, error) {
	s := &Sockets{Dir: dir}
	if err := s.openFiles(); err != nil {
		return nil, err
	}
	families := []Family{IPv4}
	if probe, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		unix.Close(probe)
		families = append(families, IPv6)
	}
	err := mount.OnOwnThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("make a network namespace", err)
		}
		if err := addVeth(container); err != nil {
			return fmt.Errorf("make a veth: %w", err)
		}
		index, err := configure(outer, families, true)
		if err != nil {
			return err
		}
		if err := divert(index); err != nil {
			return fmt.Errorf("the kernel needs nftables with tproxy and reject: %w", err)
		}
		return s.open(index, families)
	})
	if err != nil {
		return nil, err
	}
	return s, network.Inside(tree.FDPath(container), func() error {
		if _, err := configure(inner, families, false); err != nil {
			return err
		}
		// In a user namespace, the container's root has no capabilities over this network.
		for name, value := range map[string]string{"ip_unprivileged_port_start": "0",
			"ping_group_range": "0 2147483647"} {
			_ = os.WriteFile("/proc/sys/net/ipv4/"+name, []byte(value), 0) // the host's /proc/sys may be read-only
		}
		s.listenForProxies(proxies)
		return nil
	})
}

// addVeth gives both ends the same hardware address, so that they need neither ARP nor neighbour discovery.
func addVeth(container *os.File) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = outer, inner, netlink.NsFd(container.Fd())
	// If both ends had the same index, the kernel would take a second to notice the carrier.
	veth.Index = 100
	veth.MTU, veth.NumTxQueues, veth.NumRxQueues = MTU, 1, 1
	veth.HardwareAddr = network.HardwareAddress(outer)
	veth.PeerHardwareAddr = veth.HardwareAddr
	return netlink.LinkAdd(veth)
}

// configure brings up one end of the veth and the loopback, and returns the index of that end. In the
// gateway's namespace, every address but the container's is local.
func configure(name string, families []Family, isGateway bool) (index int, err error) {
	h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return 0, err
	}
	defer h.Close()
	loopback := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}
	veth, err := h.LinkByName(name)
	if err != nil {
		return 0, err
	}
	err = errors.Join(h.LinkSetUp(loopback), h.LinkSetARPOff(veth), h.LinkSetMulticastOff(veth), h.LinkSetUp(veth))
	// Linux 6.3 and later can pass larger batches over a veth.
	_, _ = h.LinkSetGSOMaxSize(veth, batchSize), h.LinkSetGSOIPv4MaxSize(veth, batchSize)
	for _, f := range families {
		length := f.Gateway.BitLen()
		own, route := f.Container, netlink.Route{LinkIndex: veth.Attrs().Index, Gw: f.Gateway.AsSlice()}
		if isGateway {
			own, route = f.Gateway, netlink.Route{LinkIndex: 1, Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST}
		}
		route.Dst = &net.IPNet{IP: make(net.IP, length/8), Mask: net.CIDRMask(0, length)}
		route.Congctl = congestionControl
		failed := h.AddrAdd(veth, &netlink.Addr{
			IPNet: &net.IPNet{IP: own.AsSlice(), Mask: net.CIDRMask(f.bits, length)}, Flags: unix.IFA_F_NODAD})
		if failed == unix.EACCES && f == IPv6 {
			continue // IPv6 is disabled
		}
		err = errors.Join(err, failed, h.RouteAdd(&route))
	}
	if err != nil {
		return 0, fmt.Errorf("configure %s: %w", name, err)
	}
	return veth.Attrs().Index, nil
}

// divert installs the rules of the gateway's namespace. A SYN from the container is dropped, because
// the gateway reads it from its packet socket, and sends it again once it has reached the server.
func divert(veth int) error {
	conn, err := nftables.New(nftables.AsLasting()) // closing it would wait for the kernel, so the exit does that
	if err != nil {
		return err
	}
	table := conn.AddTable(&nftables.Table{Name: "sdme", Family: nftables.TableFamilyINet})
	chain := conn.AddChain(&nftables.Chain{Name: "divert", Table: table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityMangle})
	is := func(key expr.MetaKey, value ...byte) []expr.Any {
		return []expr.Any{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Register: 1, Data: value}}
	}
	tcp, udp := is(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP), is(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP)
	fromContainer := is(expr.MetaKeyIIF, binary.NativeEndian.AppendUint32(nil, uint32(veth))...)
	dropSYN := []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: packet.FlagsOffset, Len: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{packet.SYN}, Xor: []byte{0}},
		&expr.Cmp{Register: 1, Data: []byte{packet.SYN}},
		&expr.Verdict{Kind: expr.VerdictDrop},
	}
	toSocket := []expr.Any{
		&expr.Immediate{Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)},
		&expr.TProxy{RegPort: 1},
		&expr.Verdict{Kind: expr.VerdictAccept},
	}
	// Without this rule, the namespace itself would answer a ping to any address.
	reject := []expr.Any{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH,
		Code: unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED}}
	for _, rule := range [][]expr.Any{
		slices.Concat(fromContainer, tcp, dropSYN), slices.Concat(tcp, toSocket), slices.Concat(udp, toSocket), reject,
	} {
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule})
	}
	return conn.Flush()
}
