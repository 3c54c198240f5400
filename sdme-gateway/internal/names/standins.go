// Package names resolves names as the host does, and gives each a stand-in address. The container sees
// only the stand-in, so the address of a connection says which name it is for.
package names

import (
	"container/list"
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"sync"

	"sdme/lib/allow"
)

// The stand-ins are in the range that is reserved for benchmarks, above its first 256 addresses. An IPv6
// stand-in ends with the IPv4 one.
var (
	range4, range6 = netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("fd73:646d:6500:1::/96")
	// HostAddress is the stand-in for the host's loopback.
	HostAddress = netip.MustParseAddr("198.18.0.5")
)

const (
	firstSlot, slots = 256, 1<<17 - 257
	maxNames         = 16384
)

// StandIns maps names to addresses and back. When it is full, it forgets the name that was used longest
// ago. The zero value is ready to use.
type StandIns struct {
	mu     sync.Mutex
	order  list.List
	byName map[string]*list.Element
	bySlot map[uint32]*list.Element
}

type standIn struct {
	name string
	slot uint32
}

// Address returns a name's IPv4 stand-in. It follows from a hash of the name, so a client that remembers
// it across a restart of the gateway usually still has the right one.
func (s *StandIns) Address(name string) netip.Addr {
	if name == allow.HostName {
		return HostAddress
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil {
		s.byName, s.bySlot = map[string]*list.Element{}, map[uint32]*list.Element{}
	}
	if s.byName[name] == nil {
		if s.order.Len() == maxNames {
			oldest := s.order.Remove(s.order.Back()).(standIn)
			delete(s.byName, oldest.name)
			delete(s.bySlot, oldest.slot)
		}
		slot := crc32.ChecksumIEEE([]byte(name)) % slots
		for s.bySlot[slot] != nil {
			slot = (slot + 1) % slots
		}
		s.byName[name] = s.order.PushFront(standIn{name, slot})
		s.bySlot[slot] = s.byName[name]
	}
	s.order.MoveToFront(s.byName[name])
	number := binary.BigEndian.Uint32(range4.Addr().AsSlice()) + firstSlot + s.byName[name].Value.(standIn).slot
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, number)))
}

// As6 returns the IPv6 form of a stand-in.
func As6(standIn netip.Addr) netip.Addr {
	return netip.AddrFrom16([16]byte(append(range6.Addr().AsSlice()[:12], standIn.AsSlice()...)))
}

// Name reports whether an address is in the ranges of the stand-ins, and returns its name if it has one.
func (s *StandIns) Name(address netip.Addr) (name string, reserved bool) {
	if range6.Contains(address) {
		address = netip.AddrFrom4([4]byte(address.AsSlice()[12:]))
	} else if !range4.Contains(address) {
		return "", false
	}
	if address == HostAddress {
		return allow.HostName, true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	slot := binary.BigEndian.Uint32(address.AsSlice()) - binary.BigEndian.Uint32(range4.Addr().AsSlice()) - firstSlot
	if element := s.bySlot[slot]; element != nil {
		s.order.MoveToFront(element)
		name = element.Value.(standIn).name
	}
	return name, true
}
