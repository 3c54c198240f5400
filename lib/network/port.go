// Package network handles interfaces, addresses, ports and firewalls. It knows nothing about
// containers.
package network

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Port is a port of the host that leads to one in another network namespace.
type Port struct {
	// Address is the one to listen on. The zero value means all.
	Address         netip.Addr
	Protocol        string
	Host, Container uint16
}

// ParsePort reads [PROTO:]HOST[:CONT] and [IP:]HOST:CONT[/PROTO].
func ParsePort(s string) (Port, error) {
	p := Port{Protocol: "tcp"}
	wrong := fmt.Errorf("%q is not [PROTO:]HOST[:CONT] or [IP:]HOST:CONT[/PROTO], with tcp or udp and ports "+
		"from 1 to 65535", s)
	rest, protocol, suffixed := strings.Cut(strings.ToLower(strings.TrimSpace(s)), "/")
	if first, after, _ := strings.Cut(rest, ":"); !suffixed && (first == "tcp" || first == "udp") {
		p.Protocol, rest = first, after
	} else if suffixed {
		p.Protocol = protocol
	}
	parts := strings.Split(rest, ":")
	if n := len(parts); n > 2 {
		address, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(strings.Join(parts[:n-2], ":"), "["),
			"]"))
		if err != nil || address.Zone() != "" {
			return p, wrong
		}
		p.Address, parts = address.Unmap(), parts[n-2:]
	}
	host, err1 := strconv.ParseUint(parts[0], 10, 16)
	inner, err2 := strconv.ParseUint(parts[len(parts)-1], 10, 16)
	if err1 != nil || err2 != nil || host == 0 || inner == 0 || p.Protocol != "tcp" && p.Protocol != "udp" {
		return p, wrong
	}
	p.Host, p.Container = uint16(host), uint16(inner)
	return p, nil
}

var portRange = regexp.MustCompile(`\b(\d+)-(\d+)\b`)

// ParsePorts is like ParsePort, but also takes ranges, as in 8000-8010:9000-9010.
func ParsePorts(s string) (ports []Port, err error) {
	first, err1 := ParsePort(portRange.ReplaceAllString(s, "$1"))
	last, err2 := ParsePort(portRange.ReplaceAllString(s, "$2"))
	if err1 != nil || err2 != nil {
		_, err := ParsePort(s)
		return nil, err
	}
	if last.Host < first.Host || int(last.Host)-int(first.Host) != int(last.Container)-int(first.Container) {
		return nil, fmt.Errorf("the ranges in %q must go up, and be of the same length", s)
	}
	for next := first; ; next.Host, next.Container = next.Host+1, next.Container+1 {
		if ports = append(ports, next); next.Host == last.Host {
			return ports, nil
		}
	}
}

// SpellPorts writes ports as -p takes them, and joins those that follow each other into ranges.
func SpellPorts(ports []Port) (spelled []string) {
	for len(ports) > 0 {
		first, last := ports[0], ports[0]
		for ports = ports[1:]; len(ports) > 0 && ports[0] == (Port{last.Address, last.Protocol, last.Host + 1,
			last.Container + 1}); {
			last, ports = ports[0], ports[1:]
		}
		word := fmt.Sprintf("%d:%d", first.Host, first.Container)
		if last != first {
			word = fmt.Sprintf("%d-%d:%d-%d", first.Host, last.Host, first.Container, last.Container)
		}
		if first.Address.IsValid() {
			word = strings.TrimSuffix(netip.AddrPortFrom(first.Address, 0).String(), "0") + word
		}
		spelled = append(spelled, strings.TrimSuffix(word+"/"+first.Protocol, "/tcp"))
	}
	return spelled
}

func (p Port) String() string {
	if p.Address.IsValid() {
		return fmt.Sprintf("%s:%d/%s", netip.AddrPortFrom(p.Address, p.Host), p.Container, p.Protocol)
	}
	return fmt.Sprintf("%s:%d:%d", p.Protocol, p.Host, p.Container)
}

// Clashes reports whether two ports cannot both be listened on.
func (p Port) Clashes(q Port) bool {
	everywhere := func(a netip.Addr) bool { return !a.IsValid() || a.IsUnspecified() }
	return p.Protocol == q.Protocol && p.Host == q.Host &&
		(p.Address == q.Address || everywhere(p.Address) || everywhere(q.Address))
}
