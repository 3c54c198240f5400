// Package netfiles has the text of the /etc/resolv.conf and /etc/hosts that sdme gives a container,
// and tells that text from the user's own changes.
package netfiles

import (
	"errors"
	"os"
	"strings"

	"sdme/lib/network"
)

const (
	ResolvHeader = "# Written by sdme at each start. Remove this line to keep your own changes.\n"
	// HostsMark ends each line of /etc/hosts that is sdme's.
	HostsMark = " # added by sdme"
)

// IsManagedResolvConf reports whether a resolv.conf is still sdme's, and not the user's.
func IsManagedResolvConf(content []byte) bool {
	return strings.HasPrefix(string(content), ResolvHeader)
}

// OwnHosts is a hosts file without sdme's lines.
func OwnHosts(hosts string) string {
	var own strings.Builder
	for line := range strings.Lines(hosts) {
		if !strings.HasSuffix(strings.TrimSpace(line), HostsMark) {
			own.WriteString(line)
		}
	}
	return own.String()
}

// Hosts lets the container's name resolve, without which sudo complains.
func Hosts(base, name string, more ...string) string {
	if base = strings.TrimRight(OwnHosts(base), "\n"); base == "" {
		base = "127.0.0.1\tlocalhost\n::1\tlocalhost"
	}
	return strings.Join(append([]string{base}, more...), "\n") + "\n127.0.1.1\t" + name + HostsMark + "\n"
}

// UpstreamResolvConf has the host's name servers for use in another network
// namespace. Behind a resolver on the host's loopback, it finds that one's own.
func UpstreamResolvConf(hostFile string) (string, error) {
	for _, path := range []string{hostFile, "/run/systemd/resolve/resolv.conf", "/run/NetworkManager/no-stub-resolv.conf", "/run/dnsmasq/resolv.conf"} {
		content, _ := os.ReadFile(path) // no file, no servers
		if kept, hasServer := network.Reachable(string(content)); hasServer {
			return kept, nil
		}
	}
	return "", errors.New("the host has no name server but on its loopback; write one into the container's /etc/resolv.conf")
}

func markedLines(hosts string) (marked string) {
	for line := range strings.Lines(hosts) {
		if strings.HasSuffix(strings.TrimSpace(line), HostsMark) {
			marked += line
		}
	}
	return marked
}
