package plan

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"sdme/lib/app"
)

var (
	sysctlName = regexp.MustCompile(`^[a-z0-9][-_a-zA-Z0-9]*([./][-_a-zA-Z0-9]+)+$`)
	ipcSysctl  = regexp.MustCompile(`^(kernel/(shm|msg)[a-z_]+|kernel/sem|fs/mqueue/.+)$`)
)

// namespaces applies what the pod says about the namespaces that its apps share.
func (p *planner) namespaces() {
	from := p.source.Spec
	var sysctls []app.Sysctl
	for _, s := range from.SecurityContext.Sysctls {
		// If the first separator is a dot, a slash stands for a dot in the name of an interface.
		file := s.Name
		if at := strings.IndexAny(file, "./"); at >= 0 && file[at] == '.' {
			file = strings.NewReplacer(".", "/", "/", ".").Replace(file)
		}
		switch isNet := strings.HasPrefix(file, "net/"); {
		case !sysctlName.MatchString(s.Name) || !isNet && !ipcSysctl.MatchString(file):
			p.fail(s.Field("name"), "%q is not a sysctl of the pod's own namespaces; set it on the host", s.Name)
		case isNet && p.Spec.SharesHostNetwork() && len(p.Spec.Ports) == 0 && from.HostNetwork:
			p.fail(s.Field("name"), "with hostNetwork, %s would change the host", s.Name)
		}
		sysctls = append(sysctls, app.Sysctl{File: file, Value: s.Value})
	}
	for i := range p.Spec.Workload.Apps {
		a := &p.Spec.Workload.Apps[i]
		a.Sysctls, a.SharesProcesses, a.DNS = sysctls, from.ShareProcessNamespace, p.dns()
	}
}

func (p *planner) dns() *app.DNS {
	from := p.source.Spec.DNSConfig
	dns := &app.DNS{Servers: from.Nameservers, Searches: from.Searches, Alone: p.source.Spec.DNSPolicy == "None"}
	for _, option := range from.Options {
		dns.Options = append(dns.Options, strings.TrimSuffix(option.Name+":"+option.Value, ":"))
	}
	for _, server := range dns.Servers {
		if _, err := netip.ParseAddr(server); err != nil || strings.Contains(server, "%") {
			p.fail(from.Field("nameservers"), "%q is not an address", server)
		}
	}
	for _, word := range slices.Concat(dns.Searches, dns.Options) {
		if word == "" || strings.ContainsFunc(word, unicode.IsSpace) {
			p.fail(from.Where, "%q is not one word", word)
		}
	}
	if dns.Alone && len(dns.Servers) == 0 {
		p.fail(p.source.Spec.Field("dnsPolicy"), "None needs dnsConfig.nameservers")
	} else if len(dns.Servers)+len(dns.Searches)+len(dns.Options) == 0 {
		return nil
	}
	return dns
}
