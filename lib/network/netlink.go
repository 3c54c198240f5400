package network

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// attribute encodes a netlink attribute.
func attribute(kind uint16, value []byte) []byte {
	encoded := binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, uint16(4+len(value))), kind)
	return append(append(encoded, value...), make([]byte, -len(value)&3)...)
}

// attributes decodes a list of them.
func attributes(data []byte) map[uint16][]byte {
	found := map[uint16][]byte{}
	for len(data) >= 4 {
		length := int(binary.NativeEndian.Uint16(data))
		if length < 4 || length > len(data) {
			break
		}
		found[binary.NativeEndian.Uint16(data[2:])&^unix.NLA_F_NESTED] = data[4:length]
		data = data[min((length+3)&^3, len(data)):]
	}
	return found
}

// ask sends one netlink request, and returns the payload of each answer.
func ask(protocol int, kind, flags uint16, payload []byte) (answers [][]byte, err error) {
	socket, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, os.NewSyscallError("netlink", err)
	}
	defer unix.Close(socket)
	header := unix.NlMsghdr{Len: uint32(unix.NLMSG_HDRLEN + len(payload)), Type: kind,
		Flags: flags | unix.NLM_F_REQUEST | unix.NLM_F_ACK}
	request, _ := binary.Append(nil, binary.NativeEndian, header) // it has a fixed size
	if _, err := unix.Write(socket, append(request, payload...)); err != nil {
		return nil, os.NewSyscallError("netlink", err)
	}
	for buffer := make([]byte, 64<<10); ; {
		n, err := unix.Read(socket, buffer)
		if err != nil {
			return nil, os.NewSyscallError("netlink", err)
		}
		messages, err := syscall.ParseNetlinkMessage(bytes.Clone(buffer[:n]))
		if err != nil {
			return nil, err
		}
		for _, m := range messages {
			if m.Header.Type != unix.NLMSG_DONE && m.Header.Type != unix.NLMSG_ERROR {
				answers = append(answers, m.Data)
			} else if code := int32(binary.NativeEndian.Uint32(m.Data)); code != 0 {
				return nil, os.NewSyscallError("netlink", unix.Errno(-code))
			} else {
				return answers, nil
			}
		}
	}
}

// ForgetFlows deletes what connection tracking knows of the UDP clients of some ports of this host. A
// client that keeps sending would otherwise keep the translation that its first datagram got.
func ForgetFlows(ports []Port) error {
	const (
		get, remove                = unix.NFNL_SUBSYS_CTNETLINK<<8 | 1, unix.NFNL_SUBSYS_CTNETLINK<<8 | 2
		original, ip, transport    = 1, 1, 2
		destination4, destination6 = 2, 4
		protocol, destinationPort  = 1, 3
	)
	ports = slices.DeleteFunc(slices.Clone(ports), func(p Port) bool { return p.Protocol != "udp" })
	if len(ports) == 0 {
		return nil
	}
	own, err1 := ownAddresses()
	flows, err2 := ask(unix.NETLINK_NETFILTER, get, unix.NLM_F_DUMP, make([]byte, 4))
	for _, flow := range flows {
		encoded := attributes(flow[4:])[original]
		addresses, numbers := attributes(attributes(encoded)[ip]), attributes(attributes(encoded)[transport])
		to, _ := netip.AddrFromSlice(append(addresses[destination4], addresses[destination6]...))
		isOurs := func(p Port) bool {
			return bytes.Equal(numbers[destinationPort], binary.BigEndian.AppendUint16(nil, p.Host))
		}
		if bytes.Equal(numbers[protocol], []byte{unix.IPPROTO_UDP}) && slices.ContainsFunc(ports, isOurs) &&
			slices.Contains(own, to) {
			// It may just have expired.
			_, _ = ask(unix.NETLINK_NETFILTER, remove, 0, append(flow[:4:4], attribute(original|unix.NLA_F_NESTED,
				encoded)...))
		}
	}
	return errors.Join(err1, err2)
}

func linkMessage(family uint8, index uint32) []byte {
	// it has a fixed size
	message, _ := binary.Append(nil, binary.NativeEndian, unix.IfInfomsg{Family: family, Index: int32(index)})
	return message
}

// linkAttribute returns a numeric attribute of the interface that a request names, or 0.
func linkAttribute(request []byte, kind uint16) uint32 {
	answers, _ := ask(unix.NETLINK_ROUTE, unix.RTM_GETLINK, 0, request) // there may be no such interface
	for _, answer := range answers {
		if value := attributes(answer[unix.SizeofIfInfomsg:])[kind]; len(value) == 4 {
			return binary.NativeEndian.Uint32(value)
		}
	}
	return 0
}

// AllowHairpin lets a bridge send frames back to the veth of a namespace's host0. With br_netfilter, that
// is how a container reaches its own published port.
func AllowHairpin(namespace, bridge string) error {
	var peer uint32
	err1 := Inside(namespace, func() error {
		peer = linkAttribute(append(linkMessage(0, 0), attribute(unix.IFLA_IFNAME, []byte("host0\x00"))...),
			unix.IFLA_LINK)
		return nil
	})
	master, err2 := net.InterfaceByName(bridge)
	if err := errors.Join(err1, err2); err != nil || int(linkAttribute(linkMessage(0, peer),
		unix.IFLA_MASTER)) != master.Index {
		return err
	}
	mode := attribute(unix.IFLA_PROTINFO|unix.NLA_F_NESTED, attribute(unix.IFLA_BRPORT_MODE, []byte{1}))
	_, err := ask(unix.NETLINK_ROUTE, unix.RTM_SETLINK, 0, append(linkMessage(unix.AF_BRIDGE, peer), mode...))
	return err
}
