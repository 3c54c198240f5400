package review

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/container"
	"sdme/lib/tree"
)

// AddNetwork adds what a container has asked its gateway for, and the services that listen on a port.
// What cannot be read is left out, because processes come and go.
func (s *Summary) AddNetwork(ctx context.Context, c *container.Container) {
	if connections, err := c.Connections(ctx); err != nil {
		s.Unread = append(s.Unread, err.Error())
	} else if c.FullName() == c.Name {
		s.Connections = list(connections)
	}
	if s.Empty() || c.FullName() != c.Name {
		return
	}
	leader, err := c.Leader(ctx)
	if err != nil {
		return
	}
	defer leader.Close()
	sockets, ports := listeningSockets(leader.Root), map[string][]string{}
	pids, _ := leader.Root.ReadDir("/proc")
	for _, pid := range pids {
		if _, err := strconv.Atoi(pid); err != nil || len(sockets) == 0 {
			continue
		}
		fds, _ := leader.Root.ReadDir("/proc/" + pid + "/fd")
		for _, fd := range fds {
			if target, _ := leader.Root.Readlink("/proc/" + pid + "/fd/" + fd); sockets[target] != "" {
				cgroups, _ := leader.Root.ReadFile("/proc/"+pid+"/cgroup", 64<<10)
				ports[unitOf(string(cgroups))] = append(ports[unitOf(string(cgroups))], sockets[target])
			}
		}
	}
	for _, unit := range slices.Sorted(maps.Keys(ports)) {
		slices.Sort(ports[unit])
		s.Units = append(s.Units, Unit{unit, "listening", slices.Compact(ports[unit])})
	}
}

// unitOf finds the innermost service in the content of /proc/PID/cgroup.
func unitOf(cgroups string) string {
	_, at, _ := strings.Cut(cgroups, "0::")
	for at = strings.TrimSpace(at); strings.Contains(at, "/") && at != "/"; at = path.Dir(at) {
		if unit := path.Base(at); unit == "init.scope" {
			return "sockets.target" // systemd holds the sockets of socket units
		} else if path.Ext(unit) == ".service" || path.Ext(unit) == ".scope" {
			return unit
		}
	}
	return "a process"
}

// listeningSockets maps what a descriptor's link says to the port that its socket listens on.
func listeningSockets(root *tree.Root) map[string]string {
	const tcpListen, udpUnconnected = "0A", "07"
	sockets := map[string]string{}
	for _, protocol := range []string{"tcp", "tcp6", "udp", "udp6"} {
		state, suffix := tcpListen, ""
		if protocol[0] == 'u' {
			state, suffix = udpUnconnected, "/udp"
		}
		table, _ := root.ReadFile("/proc/1/net/"+protocol, 64<<20)
		for line := range strings.Lines(string(table)) {
			if f := strings.Fields(line); len(f) > 9 && f[3] == state {
				_, hex, _ := strings.Cut(f[1], ":")
				port, _ := strconv.ParseUint(hex, 16, 16)
				sockets["socket:["+f[9]+"]"] = fmt.Sprint(port, suffix)
			}
		}
	}
	return sockets
}
