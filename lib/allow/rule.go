// Package allow reads the rules of --allow, and decides which destinations they let through. It looks at
// nothing outside its arguments.
package allow

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// These rules are keywords.
const (
	None     = "none"
	Internet = "internet"
	LAN      = "lan"
	// Host is the host's loopback, which a container knows as HostName.
	Host     = "host"
	HostName = "host.internal"
)

// Rule is one value of --allow. It has either a name or a prefix.
type Rule struct {
	// name is a keyword, a host name, or *.DOMAIN.
	name   string
	prefix netip.Prefix
	// port is 0 for any port.
	port uint16
}

// Parse reads NAME[:PORT], *.DOMAIN[:PORT], ADDRESS[/BITS][:PORT], internet, lan, host:PORT or none.
func Parse(s string) (Rule, error) {
	target, port, err := splitPort(strings.ToLower(strings.TrimSpace(s)))
	if err != nil {
		return Rule{}, err
	}
	r := Rule{port: port}
	if address, err := netip.ParseAddr(target); err == nil && address.Zone() == "" {
		r.prefix = netip.PrefixFrom(address, address.BitLen())
	} else if prefix, err := netip.ParsePrefix(target); err == nil {
		r.prefix = prefix.Masked()
	} else if r.name = strings.TrimSuffix(target, "."); r.name == HostName {
		r.name = Host
	}
	if r.prefix.Addr().Is4In6() {
		r.prefix = netip.PrefixFrom(r.prefix.Addr().Unmap(), r.prefix.Bits()-96)
	}
	switch address := r.prefix.Addr(); {
	case r.name == "localhost" || address.IsLoopback() || address.IsUnspecified() && r.prefix.IsSingleIP():
		return r, fmt.Errorf("%q would be the container itself; for a port of the host's loopback, write host:PORT", s)
	case r.name == Host && port == 0:
		return r, fmt.Errorf("%q needs a port, as in host:8080", s)
	case r.name == None && port != 0:
		return r, fmt.Errorf("%q: none takes no port", s)
	case r.name == "*":
		return r, fmt.Errorf("%q names no domain; for every public address, write internet", s)
	case !r.prefix.IsValid() && !IsHostName(strings.TrimPrefix(r.name, "*.")):
		return r, fmt.Errorf("%q is not NAME, *.DOMAIN or ADDRESS[/BITS] with an optional :PORT, "+
			"nor internet, lan, host:PORT or none", s)
	}
	return r, nil
}

// splitPort takes the port off a rule. An IPv6 address needs brackets or a /BITS before its port.
func splitPort(s string) (target string, port uint16, err error) {
	if _, rest, isURL := strings.Cut(s, "://"); isURL {
		host, _, _ := strings.Cut(rest, "/")
		return "", 0, fmt.Errorf("%q is a URL; give only its host, %s", s, host)
	}
	target = s
	if colon := strings.LastIndex(s, ":"); colon >= 0 {
		if before := s[:colon]; !strings.Contains(before, ":") || strings.ContainsAny(before, "]/") {
			n, err := strconv.ParseUint(s[colon+1:], 10, 16)
			if err != nil || n == 0 {
				return "", 0, fmt.Errorf("the port in %q is not a number from 1 to 65535", s)
			}
			target, port = before, uint16(n)
		}
	}
	if inner, bracketed := strings.CutPrefix(target, "["); bracketed && strings.Contains(inner, ":") {
		target = strings.Replace(inner, "]", "", 1)
	}
	return target, port, nil
}

// IsHostName reports whether a lower-case name can be a host's. Its last label is not a number, because
// many programs read such a name as an address.
func IsHostName(name string) bool {
	labels := strings.Split(name, ".")
	last := labels[len(labels)-1]
	return len(name) <= 253 && strings.Trim(last, "0123456789") != "" && !strings.HasPrefix(last, "0x") &&
		!slices.ContainsFunc(labels, func(label string) bool {
			return label == "" || len(label) > 63 || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != ""
		})
}

func (r Rule) String() string {
	target := r.name
	if r.prefix.IsSingleIP() {
		target = r.prefix.Addr().String()
	} else if r.prefix.IsValid() {
		target = r.prefix.String()
	} else if r.name == "" {
		return None
	}
	if r.port == 0 {
		return target
	} else if r.prefix.Addr().Is6() {
		target = "[" + target + "]"
	}
	return fmt.Sprintf("%s:%d", target, r.port)
}

// List is all the rules of one container.
type List []Rule

// ParseList reads several rules.
func ParseList(rules []string) (list List, err error) {
	for _, spelled := range rules {
		rule, err := Parse(spelled)
		if err != nil {
			return nil, err
		}
		list = append(list, rule)
	}
	return list, nil
}

// Normalize gives rules their normal spelling, and drops those that add nothing.
func Normalize(rules []string) (normal []string, err error) {
	list, err := ParseList(rules)
	for _, rule := range list {
		if rule.name != None && !slices.Contains(normal, rule.String()) {
			normal = append(normal, rule.String())
		}
	}
	if len(normal) == 0 && len(list) > 0 {
		return []string{None}, nil
	}
	return normal, err
}
