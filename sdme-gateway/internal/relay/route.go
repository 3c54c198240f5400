package relay

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sdme/lib/allow"
	"sdme/lib/gateway"
	"sdme/lib/text"
)

// route returns the real destinations that an address in the container's network stands for, as far as
// the rules allow them. It records the attempt in the log.
func (s *server) route(ctx context.Context, to netip.AddrPort, protocol string) []allow.Destination {
	name, reserved := s.standIns.Name(to.Addr())
	addresses, rules := []netip.Addr{to.Addr().Unmap()}, s.currentRules()
	entry := gateway.Connection{Host: cmp.Or(name, addresses[0].String()), Port: to.Port(), Protocol: protocol}
	switch {
	case name == allow.HostName:
		addresses = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	case name != "" && rules.AllowsLookup(name):
		var err error
		if addresses, err = s.lookUp(ctx, name, s.resolver.Recent); err != nil {
			return nil // no rule has refused it
		}
	case name != "":
		addresses, entry.Flag = s.resolver.InHostsFile(name), flag(entry.Destination())
	case reserved:
		addresses = nil
	}
	allowed, needed := check(rules, name, addresses, to.Port())
	if entry.Allowed = len(allowed) > 0; entry.Allowed {
		entry.Flag = ""
	} else if len(addresses) > 0 {
		entry.Flag = flag(needed)
	}
	s.log.add(entry, 1)
	// The IP version that the client chose is tried first.
	slices.SortStableFunc(allowed, func(a, b allow.Destination) int {
		if to.Addr().Is4() {
			return a.Address.BitLen() - b.Address.BitLen()
		}
		return b.Address.BitLen() - a.Address.BitLen()
	})
	return allowed
}

// check returns the destinations that the rules allow, and a rule that would allow one of the others.
func check(
	rules allow.List, name string, addresses []netip.Addr, port uint16,
) (allowed []allow.Destination, needed string) {
	for _, address := range addresses {
		d := allow.Destination{Name: name, Address: address, Port: port, Own: isOwn(address)}
		if embedded := allow.Embedded(address); embedded != address && isOwn(embedded) {
			d.Own = true
		}
		if rules.Allows(d) {
			allowed = append(allowed, d)
		} else if needed == "" {
			needed = allow.Needed(d)
		}
	}
	return allowed, needed
}

func flag(rule string) string {
	if rule == "" {
		return ""
	}
	return "--allow " + text.Shell(strings.TrimSuffix(rule, "/udp"))
}

// isOwn reports whether the host would deliver a packet for an address to itself. It says yes when it
// cannot tell.
func isOwn(address netip.Addr) bool {
	routes, err := netlink.RouteGet(address.AsSlice())
	if slices.Contains([]error{unix.ENETUNREACH, unix.EHOSTUNREACH}, err) {
		return false
	}
	return err != nil || slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.Type != unix.RTN_UNICAST })
}

// lookUp calls a method of the resolver, and limits how many of those run at a time.
func (s *server) lookUp(
	ctx context.Context, name string, resolve func(context.Context, string) ([]netip.Addr, error),
) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	select {
	case s.lookups <- struct{}{}:
		defer func() { <-s.lookups }()
		return resolve(ctx, name)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
