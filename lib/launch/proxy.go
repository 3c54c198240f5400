package launch

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"sdme/lib/allow"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// aptProxy matches the URL in a setting such as Acquire::http::Proxy "http://127.0.0.1:3142";
var aptProxy = regexp.MustCompile(`(?i)proxy[^\s";]*\s+"(\w+://[^"]+)"`)

// LoopbackProxies returns the addresses on the host's loopback that the proxy variables, or apt's
// settings, name as a proxy.
func LoopbackProxies() []netip.AddrPort {
	var urls []string
	for _, variable := range ProxyVariables() {
		if key, value, _ := strings.Cut(variable, "="); !strings.EqualFold(key, "no_proxy") {
			urls = append(urls, value)
		}
	}
	files, _ := filepath.Glob("/etc/apt/apt.conf.d/*") // the pattern is valid
	for _, file := range append(files, "/etc/apt/apt.conf") {
		content, _ := text.ReadFile(file) // a missing file counts as empty
		urls = append(urls, aptProxies(content)...)
	}
	return loopbackAddresses(urls)
}

func aptProxies(settings string) (urls []string) {
	for line := range strings.Lines(settings) {
		if line = strings.TrimSpace(line); !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "//") {
			for _, match := range aptProxy.FindAllStringSubmatch(line, -1) {
				urls = append(urls, match[1])
			}
		}
	}
	return urls
}

func loopbackAddresses(urls []string) (proxies []netip.AddrPort) {
	for _, spelled := range urls {
		if !strings.Contains(spelled, "://") {
			spelled = "http://" + spelled
		}
		u, err := url.Parse(strings.TrimSpace(spelled))
		if err != nil {
			continue
		}
		hosts := []string{u.Hostname()}
		if strings.EqualFold(u.Hostname(), "localhost") {
			hosts = []string{"127.0.0.1", "::1"}
		}
		port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme], "1080")
		for _, host := range hosts {
			proxy, err := netip.ParseAddrPort(net.JoinHostPort(host, port))
			if err == nil && proxy.Addr().IsLoopback() && proxy.Port() != 0 && !slices.Contains(proxies, proxy) {
				proxies = append(proxies, proxy)
			}
		}
	}
	return proxies
}

// AllowedProxies returns those of LoopbackProxies that a network's rules let through.
func AllowedProxies(n *spec.Network) []netip.AddrPort {
	return slices.DeleteFunc(LoopbackProxies(), func(proxy netip.AddrPort) bool {
		return !n.Rules().Allows(allow.Destination{Name: allow.HostName, Address: proxy.Addr(), Port: proxy.Port()})
	})
}

// AllowUsualTraffic gives a network a gateway to the internet, the LAN and the host's proxies.
func AllowUsualTraffic(n *spec.Network) {
	n.Allow, n.Proxies = []string{allow.Internet, allow.LAN}, LoopbackProxies()
	for _, proxy := range n.Proxies {
		n.Allow = append(n.Allow, fmt.Sprintf("%s:%d", allow.Host, proxy.Port()))
	}
}
