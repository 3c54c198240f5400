package allow

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Destination is where a connection would go.
type Destination struct {
	// Name is the name that the container asked for, if it did not give an address.
	Name    string
	Address netip.Addr
	Port    uint16
	// Own says that the address is one of the host's.
	Own bool
}

type class int

const (
	// special addresses are link-local or reserved. Only a rule with their range reaches them.
	special class = iota
	public
	private
	// loopback addresses lead to the host itself. Only host:PORT reaches them.
	loopback
	// group addresses are for multicast and broadcast, which are never relayed.
	group
)

// classes are tried in order. An address that is in none of them is special.
var classes = []struct {
	class    class
	prefixes []netip.Prefix
}{
	{loopback, prefixes("0.0.0.0/8 127.0.0.0/8 ::/127")},
	{group, prefixes("224.0.0.0/4 255.255.255.255/32 ff00::/8")},
	{special, prefixes("169.254.0.0/16 192.0.0.0/24 240.0.0.0/4 2001::/32 fd00:ec2::/32")},
	{private, prefixes("10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.168.0.0/16 fc00::/7")},
	{public, prefixes("0.0.0.0/0 2000::/3")},
}

// NAT64 and 6to4 addresses stand for the IPv4 address that they contain.
var nat64, sixToFour = netip.MustParsePrefix("64:ff9b::/96"), netip.MustParsePrefix("2002::/16")

func prefixes(list string) (parsed []netip.Prefix) {
	for prefix := range strings.FieldsSeq(list) {
		parsed = append(parsed, netip.MustParsePrefix(prefix))
	}
	return parsed
}

// Embedded returns the IPv4 address that an IPv6 address stands for, or else the address itself.
func Embedded(address netip.Addr) netip.Addr {
	address = address.WithZone("").Unmap()
	if bytes := address.As16(); nat64.Contains(address) {
		return netip.AddrFrom4([4]byte(bytes[12:]))
	} else if sixToFour.Contains(address) {
		return netip.AddrFrom4([4]byte(bytes[2:6]))
	}
	return address
}

func classOf(address netip.Addr) class {
	address = Embedded(address)
	for _, c := range classes {
		if slices.ContainsFunc(c.prefixes, func(p netip.Prefix) bool { return p.Contains(address) }) {
			return c.class
		}
	}
	return special
}

func (r Rule) names(name string) bool {
	if domain, isWildcard := strings.CutPrefix(r.name, "*"); isWildcard {
		return strings.HasSuffix(name, domain)
	}
	return name != "" && name == r.name && !slices.Contains([]string{None, Internet, LAN, Host}, r.name)
}

// AllowsLookup reports whether a name may be sent to the host's name servers.
func (l List) AllowsLookup(name string) bool {
	return slices.ContainsFunc(l, func(r Rule) bool { return r.name == Internet || r.names(name) })
}

// Allows reports whether a connection may be made. A name never leads to the host itself or to a
// link-local address, because whoever owns the name chooses what it resolves to.
func (l List) Allows(d Destination) bool {
	kind := classOf(d.Address)
	return slices.ContainsFunc(l, func(r Rule) bool {
		switch {
		case r.port != 0 && r.port != d.Port, kind == group:
			return false
		case kind == loopback:
			return r.name == Host && d.Name == HostName
		case r.prefix.IsValid():
			return r.prefix.Contains(d.Address.WithZone("").Unmap())
		case d.Own || kind == special:
			return false
		}
		return r.name == Internet && kind == public || r.name == LAN && kind == private || r.names(d.Name)
	})
}

// AllowsSomePort reports whether an address that is not the host's may be reached at all.
func (l List) AllowsSomePort(address netip.Addr) bool {
	return slices.ContainsFunc(l, func(r Rule) bool { return l.Allows(Destination{Address: address, Port: r.port}) })
}

// Needed returns the narrowest rule that would allow a destination. It is empty if none would.
func Needed(d Destination) string {
	switch kind := classOf(d.Address); {
	case kind == loopback && d.Name == HostName:
		return fmt.Sprintf("%s:%d", Host, d.Port)
	case kind == loopback || kind == group:
		return ""
	case d.Name != "" && !d.Own && kind != special:
		return Rule{name: d.Name, port: d.Port}.String()
	}
	address := d.Address.WithZone("").Unmap()
	return Rule{prefix: netip.PrefixFrom(address, address.BitLen()), port: d.Port}.String()
}
