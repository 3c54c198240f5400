package network

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"sdme/lib/mount"
	names "sdme/lib/name"
)

// Inside runs fn in the network namespace of a file such as /proc/PID/ns/net.
func Inside(namespace string, fn func() error) error {
	return mount.InNamespaces([]string{namespace}, fn)
}

// Addresses lists the addresses of a namespace that others can reach, IPv4 first.
func Addresses(namespace string) (addresses []netip.Addr, err error) {
	err = Inside(namespace, func() error {
		addresses, err = ownAddresses()
		return err
	})
	return addresses, err
}

func ownAddresses() (addresses []netip.Addr, err error) {
	all, err := net.InterfaceAddrs()
	for _, a := range all {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			addresses = append(addresses, prefix.Addr())
		}
	}
	slices.SortStableFunc(addresses, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return addresses, err
}

// LinkName fits a prefix and a name into the 15 characters of an interface name. A name that is too
// long is shortened, and kept unique with a hash.
func LinkName(prefix, name string) string {
	const limit, hashed = 15, 6
	if len(prefix+name) <= limit {
		return prefix + name
	}
	return fmt.Sprintf("%s%.*s%.*x", prefix, limit-hashed-len(prefix), name, hashed/2, names.Hash(name))
}

// ZoneBridge is the bridge of a zone.
func ZoneBridge(zone string) string { return LinkName("vz-", zone) }

// CheckName accepts the name of a zone or a bridge.
func CheckName(kind, name string, limit int) error {
	const allowed = "abcdefghijklmnopqrstuvwxyz0123456789-_."
	if name == "" || len(name) > limit || strings.Trim(strings.ToLower(name), allowed) != "" ||
		strings.ContainsAny(name[:1], "-.") {
		return fmt.Errorf("%q is not the name of a %s: use letters, digits, - and _, at most %d", name, kind, limit)
	}
	return nil
}

// Reachable returns the lines of a resolv.conf that are useful in another network namespace, and
// reports whether they include a server.
func Reachable(resolvConf string) (kept string, hasServer bool) {
	for line := range strings.Lines(resolvConf) {
		fields := strings.Fields(line)
		if len(fields) < 2 || fields[0][0] == '#' || fields[0][0] == ';' {
			continue
		}
		if fields[0] == "nameserver" {
			if server, err := netip.ParseAddr(fields[1]); err != nil ||
				!server.IsGlobalUnicast() && !(server.Is4() && server.IsLinkLocalUnicast()) {
				continue
			}
			hasServer = true
		}
		kept += strings.Join(fields, " ") + "\n"
	}
	return kept, hasServer
}

// OwnAddress returns the first address of this thread's namespace, or the loopback address if there is
// no other.
func OwnAddress() netip.Addr {
	addresses, _ := ownAddresses()
	return append(addresses, netip.AddrFrom4([4]byte{127, 0, 0, 1}))[0]
}

// Gateway returns the gateway of this process's default route, or the zero value.
func Gateway() netip.Addr {
	routes, _ := os.ReadFile("/proc/net/route") // a missing file counts as empty
	for line := range strings.Lines(string(routes)) {
		var link string
		var destination, gateway uint32
		if _, err := fmt.Sscanf(line, "%s %x %x", &link, &destination, &gateway); err == nil && destination == 0 {
			return netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, gateway)))
		}
	}
	return netip.Addr{}
}
