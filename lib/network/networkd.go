package network

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// ForeignClaim returns a configuration file that would make systemd-networkd manage more than the
// interfaces of containers and VMs. dirs are in order of precedence.
func ForeignClaim(dirs ...string) string {
	seen := map[string]bool{}
	for _, dir := range dirs {
		entries, _ := os.ReadDir(dir) // a missing directory counts as empty
		for _, entry := range entries {
			path := filepath.Join(dir, entry.Name())
			content, _ := os.ReadFile(path) // an unreadable file counts as masked
			if !seen[entry.Name()] && len(content) > 0 &&
				(filepath.Ext(path) == ".netdev" || filepath.Ext(path) == ".network" && !isHarmless(string(content))) {
				return path
			}
			seen[entry.Name()] = true
		}
	}
	return ""
}

func isHarmless(network string) bool {
	var names []string
	section := ""
	for line := range strings.Lines(network) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		switch key = strings.TrimSpace(key); {
		case strings.HasPrefix(key, "["):
			section = key
		case section == "[Match]" && key == "Name":
			names = append(names, strings.Fields(value)...)
		case section == "[Match]" && key == "WLANInterfaceType" && strings.TrimSpace(value) == "ad-hoc":
			return true // systemd ships this file, and it matches no interface by default
		}
	}
	return len(names) > 0 && !slices.ContainsFunc(names, func(name string) bool {
		if _, err := net.InterfaceByName(name); name == "host0" && err != nil {
			return false // this file applies only if the host is itself a container
		}
		return !slices.ContainsFunc([]string{"ve-", "vb-", "vz-", "vt-", "ns-", "6rd-"}, func(prefix string) bool {
			return strings.HasPrefix(name, prefix)
		})
	})
}

// NetworkdDirs are where systemd-networkd looks, in order of precedence.
func NetworkdDirs() []string {
	return []string{"/etc/systemd/network", "/run/systemd/network", "/usr/local/lib/systemd/network",
		"/usr/lib/systemd/network"}
}
