package main

import (
	"context"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// limit is a resource of the host, of which each container takes some.
type limit struct {
	name, what, fix string
	used, most      int
	// each is about how much an idle container takes.
	each int
}

// reportLimit warns while there is still time to raise the limit.
func (e *exam) reportLimit(l limit) {
	if l.most == 0 { // the host does not tell
		return
	}
	status, fix := ok, ""
	room := max(l.most-l.used, 0) / l.each
	if room < 10 || l.used > l.most/5*4 {
		status, fix = warn, l.fix
	}
	if room > 10_000 {
		e.report(l.name, status, fix, "%d %s are in use, far below the limit", l.used, l.what)
		return
	}
	e.report(l.name, status, fix, "%d of %d %s are in use, which leaves room for about %d more containers",
		l.used, l.most, l.what, room)
}

// capacity checks the limits that a host with many containers reaches first.
func (e *exam) capacity(ctx context.Context) {
	most, _ := strconv.Atoi(read("/proc/sys/fs/inotify/max_user_instances")) // 0 stands for unknown
	e.reportLimit(limit{name: "inotify", what: "inotify instances", used: inotifyInstances(), most: most, each: 3,
		fix: fmt.Sprintf("sysctl -w fs.inotify.max_user_instances=%d", max(4*most, 8192))})

	e.reportLimit(e.busLimit(ctx))

	used, free := e.Containers.IDRanges(ctx)
	e.reportLimit(limit{name: "user-ids", what: "ranges of user IDs", used: used, most: max(used+free, 1), each: 1,
		fix: "remove a --userns container, or add this to /etc/subuid and /etc/subgid: sdme:1073741824:65536000"})

	files := limit{name: "open-files", what: "open files", each: 110}
	_, _ = fmt.Sscan(read("/proc/sys/fs/file-nr"), &files.used, new(int), &files.most) // 0 stands for unknown
	files.fix = fmt.Sprintf("sysctl -w fs.file-max=%d", max(4*files.used, 1<<20))
	e.reportLimit(files)
}

// inotifyInstances counts those that the kernel charges to root. That includes the ones in the user
// namespaces of containers.
func inotifyInstances() (count int) {
	ours, _ := os.Readlink("/proc/self/ns/user") // without user namespaces, all of these are empty
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		var st unix.Stat_t
		if theirs, _ := os.Readlink(process + "/ns/user"); unix.Stat(process, &st) != nil ||
			st.Uid != 0 && theirs == ours {
			continue
		}
		fds, _ := os.ReadDir(process + "/fd") // it may have ended
		for _, fd := range fds {
			if target, _ := os.Readlink(process + "/fd/" + fd.Name()); target == "anon_inode:inotify" {
				count++
			}
		}
	}
	return count
}

// busLimit is about dbus-daemon, to which each container's nspawn stays connected. dbus-broker does not
// count connections.
func (e *exam) busLimit(ctx context.Context) limit {
	l := limit{name: "bus", what: "connections to the bus", each: 1}
	bus, err := e.Host.Bus(ctx)
	if err != nil { // another check reports that
		return l
	} else if broker, _ := bus.Unit(ctx, "dbus-broker.service"); broker.Active == "active" {
		return l
	} else if l.used, err = bus.Clients(ctx); err != nil {
		return l
	}
	if e.Host.Embedded {
		l.most = connectionsPerUser(e.Host.Path("/run/sdme/dbus.conf"))
		l.fix = "stop some containers; the embedded manager takes no more"
		return l
	}
	shipped, _ := filepath.Glob("/usr/share/dbus-1/system.d/*.conf") // the patterns are valid
	local, _ := filepath.Glob("/etc/dbus-1/system.d/*.conf")
	l.most = connectionsPerUser(slices.Concat([]string{"/usr/share/dbus-1/system.conf", "/etc/dbus-1/system.conf"},
		shipped, local, []string{"/etc/dbus-1/system-local.conf"})...)
	l.fix = fmt.Sprintf(`write <busconfig><limit name="max_connections_per_user">%d</limit></busconfig> into `+
		"/etc/dbus-1/system-local.conf, and run: systemctl reload dbus", max(2*l.most, 2048))
	return l
}

// connectionsPerUser reads that limit from dbus-daemon's configuration files. The last one to set it wins.
func connectionsPerUser(files ...string) int {
	most := 256
	for _, file := range files {
		var config struct {
			Limits []struct {
				Name  string `xml:"name,attr"`
				Value string `xml:",chardata"`
			} `xml:"limit"`
		}
		_ = xml.Unmarshal([]byte(read(file)), &config) // the bus skips a file that it cannot read, too
		for _, l := range config.Limits {
			if n, err := strconv.Atoi(strings.TrimSpace(l.Value)); err == nil && l.Name == "max_connections_per_user" {
				most = n
			}
		}
	}
	return most
}
