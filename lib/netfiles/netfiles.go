// Package netfiles has the text of the /etc/resolv.conf and /etc/hosts that sdme gives a container,
// and tells that text from the user's own changes.
package netfiles

import (
	"errors"
	"net/netip"
	"os"
	"strings"

	"sdme/lib/network"
)

const (
	// ResolvHeader starts a resolv.conf that sdme has written and may write again.
	ResolvHeader = "# Written by sdme at each start. Remove this line to keep your own changes.\n"
	// HostsMark ends each line that sdme adds to /etc/hosts.
	HostsMark = " # added by sdme"
	// gatewayMark starts each line of the host's /etc/hosts that sdme has turned into a comment.
	gatewayMark = "# resolved by sdme's gateway: "
)

// IsManagedResolvConf reports whether a resolv.conf still starts with sdme's header.
func IsManagedResolvConf(content []byte) bool {
	return strings.HasPrefix(string(content), ResolvHeader)
}

// LeaveToGateway turns the chosen lines of a hosts file into comments. It keeps those for the loopback.
func LeaveToGateway(hosts string, choose func(line string, address netip.Addr) bool) string {
	var out strings.Builder
	for line := range strings.Lines(hosts) {
		address, err := netip.ParseAddr(append(strings.Fields(line), "")[0])
		if err == nil && address.IsGlobalUnicast() && !strings.Contains(line, "ip6-") &&
			choose(strings.TrimSuffix(line, "\n"), address) {
			out.WriteString(gatewayMark)
		}
		out.WriteString(line)
	}
	return out.String()
}

// OwnHosts returns a hosts file without the lines and marks that sdme added.
func OwnHosts(hosts string) string {
	var own strings.Builder
	for line := range strings.Lines(hosts) {
		if !strings.HasSuffix(strings.TrimSpace(line), HostsMark) {
			own.WriteString(strings.TrimPrefix(line, gatewayMark))
		}
	}
	return own.String()
}

// Hosts returns a hosts file in which the container's name resolves. sudo complains if it does not.
func Hosts(base, name string, more ...string) string {
	if base = strings.TrimSuffix(OwnHosts(base), "\n"); strings.TrimSpace(base) == "" {
		base = "127.0.0.1\tlocalhost\n::1\tlocalhost"
	}
	return strings.Join(append([]string{base}, more...), "\n") + "\n127.0.1.1\t" + name + HostsMark + "\n"
}

// UpstreamResolvConf returns the host's name servers, for use in another network namespace. If the
// host uses a resolver on its loopback, it returns the servers that this resolver uses.
func UpstreamResolvConf(hostFile string) (string, error) {
	for _, path := range []string{hostFile, "/run/systemd/resolve/resolv.conf",
		"/run/NetworkManager/no-stub-resolv.conf", "/run/dnsmasq/resolv.conf"} {
		content, _ := os.ReadFile(path) // a missing file counts as empty
		if kept, hasServer := network.Reachable(string(content)); hasServer {
			return kept, nil
		}
	}
	return "", errors.New("the host has no name server but on its loopback; write one into the container's " +
		"/etc/resolv.conf")
}

func markedLines(hosts string) (marked string) {
	for line := range strings.Lines(hosts) {
		if strings.HasSuffix(strings.TrimSpace(line), HostsMark) {
			marked += line
		}
	}
	return marked
}

// Values returns the words that follow a keyword in a resolv.conf.
func Values(resolvConf, keyword string) (values []string) {
	for line := range strings.Lines(resolvConf) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == keyword {
			values = append(values, fields[1:]...)
		}
	}
	return values
}

// ResolvConfOfPod returns the resolv.conf of a pod's containers. leased is the one from the pod's DHCP
// lease, which is empty until the pod is attached. The host's file is preferred, because it is more recent.
func ResolvConfOfPod(leased, hostFile string) string {
	if now, err := UpstreamResolvConf(hostFile); leased != "" && hostFile != "" && err == nil {
		return now
	}
	return leased
}
