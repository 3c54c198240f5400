// Package packet reads the SYN that starts a TCP connection, and builds the few packets that the gateway
// sends by itself. All that it reads comes from the container, and is not trusted.
package packet

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// These are TCP's flags, and their place in its header.
const (
	SYN, rst, ack = 0x02, 0x04, 0x10
	FlagsOffset   = 13
)

const (
	ipv4Length, ipv6Length = 20, 40
	tcpLength, udpLength   = 20, 8
	// MaxHeaders is enough for an IP header and a TCP header with all their options.
	MaxHeaders = 128
)

var be = binary.BigEndian

// Flow is a client in the container, and the address that it sends to.
type Flow struct{ From, To netip.AddrPort }

// Opening is the SYN of a TCP connection.
type Opening struct {
	Flow
	Sequence uint32
	header   []byte
}

// SYNFilter is a socket filter that passes the headers of IP packets whose TCP flags are SYN without ACK.
func SYNFilter() []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: 0, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x20, SkipTrue: 3}, // this bit tells version 6 from 4
		bpf.LoadMemShift{Off: 0},
		bpf.LoadAbsolute{Off: 9, Size: 1},
		bpf.Jump{Skip: 2},
		bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6Length},
		bpf.LoadAbsolute{Off: 6, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_TCP, SkipTrue: 4},
		bpf.LoadIndirect{Off: FlagsOffset, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: SYN | ack},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: SYN, SkipTrue: 1},
		bpf.RetConstant{Val: MaxHeaders},
		bpf.RetConstant{Val: 0},
	}
}

// ParseSYN reads an IP packet, and reports whether it opens a TCP connection.
func ParseSYN(data []byte) (o Opening, ok bool) {
	var addresses, tcp []byte
	switch {
	case len(data) < ipv4Length+tcpLength:
		return o, false
	case data[0]>>4 == 4 && data[9] == unix.IPPROTO_TCP && be.Uint16(data[6:])&0x3fff == 0: // not a fragment
		addresses, tcp = data[12:20], data[min(max(int(data[0]&0xf)*4, ipv4Length), len(data)):]
	case data[0]>>4 == 6 && data[6] == unix.IPPROTO_TCP:
		addresses, tcp = data[8:ipv6Length], data[ipv6Length:]
	}
	if len(tcp) < tcpLength || tcp[FlagsOffset]&(SYN|ack|rst) != SYN {
		return o, false
	}
	length := int(tcp[12]>>4) * 4
	if length < tcpLength || length > len(tcp) {
		return o, false
	}
	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	o.From, o.To = netip.AddrPortFrom(from, be.Uint16(tcp)), netip.AddrPortFrom(to, be.Uint16(tcp[2:]))
	o.Sequence, o.header = be.Uint32(tcp[4:]), slices.Clone(tcp[:length])
	return o, true
}

// Again builds the same SYN, without any data.
func (o Opening) Again() []byte {
	return build(o.From.Addr(), o.To.Addr(), unix.IPPROTO_TCP, o.header, 16)
}

// Reset builds the answer that refuses the connection.
func (o Opening) Reset() []byte {
	tcp := append(ports(o.To, o.From), make([]byte, tcpLength-4)...)
	be.PutUint32(tcp[8:], o.Sequence+1)
	tcp[12], tcp[FlagsOffset] = tcpLength/4<<4, rst|ack
	return build(o.To.Addr(), o.From.Addr(), unix.IPPROTO_TCP, tcp, 16)
}

// Reply builds a UDP datagram that answers a flow.
func (f Flow) Reply(payload []byte) []byte { return datagram(f.To, f.From, payload) }

// Unreachable builds the ICMP error that refuses a UDP flow.
func (f Flow) Unreachable() []byte {
	protocol, icmp := byte(unix.IPPROTO_ICMP), []byte{3, 3, 0, 0, 0, 0, 0, 0} // port unreachable
	if f.From.Addr().Is6() {
		protocol, icmp[0], icmp[1] = unix.IPPROTO_ICMPV6, 1, 4
	}
	return build(f.To.Addr(), f.From.Addr(), protocol, append(icmp, datagram(f.From, f.To, nil)...), 2)
}

func ports(from, to netip.AddrPort) []byte {
	return be.AppendUint16(be.AppendUint16(nil, from.Port()), to.Port())
}

func datagram(from, to netip.AddrPort, payload []byte) []byte {
	udp := append(be.AppendUint32(ports(from, to), uint32(udpLength+len(payload))<<16), payload...)
	return build(from.Addr(), to.Addr(), unix.IPPROTO_UDP, udp, 6)
}

// build puts an IP header before a payload, and fills in the payload's checksum at the given offset.
func build(from, to netip.Addr, protocol byte, payload []byte, checksumAt int) []byte {
	const hops = 64
	addresses := append(from.AsSlice(), to.AsSlice()...)
	header := append(be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(payload))), protocol, hops)
	if from.Is4() {
		header = append(be.AppendUint16([]byte{0x45, 0}, uint16(ipv4Length+len(payload))), 0, 0, 0, 0, hops, protocol,
			0, 0)
		be.PutUint16(header[10:], checksum(header, addresses))
	}
	data := slices.Concat(header, addresses, payload)
	payload = data[len(data)-len(payload):]
	var pseudoHeader []byte
	if protocol != unix.IPPROTO_ICMP {
		pseudoHeader = be.AppendUint16(append(addresses, 0, protocol), uint16(len(payload)))
	}
	be.PutUint16(payload[checksumAt:], 0)
	be.PutUint16(payload[checksumAt:], cmp.Or(checksum(pseudoHeader, payload), 0xffff)) // to UDP, 0 means none
	return data
}

// checksum is that of RFC 1071. Only the last part may have an odd length.
func checksum(parts ...[]byte) uint16 {
	var sum uint64
	for _, part := range parts {
		for ; len(part) > 1; part = part[2:] {
			sum += uint64(be.Uint16(part))
		}
		if len(part) == 1 {
			sum += uint64(part[0]) << 8
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
