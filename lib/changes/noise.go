package changes

import (
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/netfiles"

	"golang.org/x/sys/unix"
)

// bootFiles match the files that any boot or login writes. A directory on the way to one counts too.
var bootFiles = strings.Fields(`
	/etc/.pwd.lock /etc/.updated /etc/udev/hwdb.bin /var/.updated /var/cache/ldconfig/aux-cache
	/var/lib/lastlog/lastlog2.db* /var/lib/wtmpdb/wtmp.db* /var/lib/systemd/catalog/database
	/var/lib/systemd/credential.secret /var/lib/systemd/random-seed /var/lib/systemd/timers/stamp-*.timer
	/var/lib/systemd/network/dhcp-server-lease/* /var/log/btmp /var/log/lastlog /var/log/wtmp /var/log/wtmp.db*
	/var/log/journal/????????????????????????????????/*.journal
	/var/log/journal/????????????????????????????????/*.journal~
	/var/log/journal/sdme-apps/*.log* /var/log/journal/sdme-apps/*.exit
/tmp/systemd-private-*/tmp/. /var/tmp/systemd-private-*/tmp/.`)

// nspawnMakes is, in the format of tmpfiles.d, what nspawn or a service creates for itself.
const nspawnMakes = `d /var/lib/systemd/linger
d /var/cache/private
d /var/lib/private
d /var/log/private
d /proc
d /sys
d /dev
d /run
`

var specifiers = strings.NewReplacer("%C", "/var/cache", "%L", "/var/log", "%S", "/var/lib", "%h", "/root")

// rule is a line of tmpfiles.d. A field that the line leaves open is "-".
type rule struct{ kind, mode, user, group, argument string }

// Writer knows what sdme itself wrote into a container while it ran.
type Writer interface {
	WroteResolvConf(content []byte) bool
	WroteHosts(content string) bool
	WroteTimezone(target string) bool
}

// Noise tells what a boot writes from what a user does.
type Noise struct {
	rules map[string][]rule
	// deletions are the rules that remove files. Their argument is the pattern.
	deletions []rule
}

// NewNoise reads what systemd-tmpfiles does at each boot of the given bases.
func NewNoise(bases ...*Stack) *Noise {
	n := &Noise{rules: map[string][]rule{}}
	n.read(nspawnMakes)
	// Under earlier releases, nspawn gave an imported tree the host's time zone.
	zone, _ := os.Readlink("/etc/localtime")
	if _, name, ok := strings.Cut(zone, "zoneinfo/"); ok {
		n.read("L /etc/localtime - - - - ../usr/share/zoneinfo/" + name)
	}
	for _, base := range slices.Compact(bases) {
		base.find("/usr/lib/tmpfiles.d", func(dir *Node) {
			names, _ := candidates(dir, nil) // without files, there are no rules
			for _, name := range names {
				file, _ := dir.child(name)
				n.read(string(file.Head(1 << 20)))
				file.close()
			}
		})
	}
	return n
}

// MountPoint records a path that nspawn creates, with its parents, to bind something on.
func (n *Noise) MountPoint(name string) {
	n.rules[name] = append(n.rules[name], rule{"f", "-", "-", "-", "-"})
	for ; name != "/"; name = path.Dir(name) {
		n.rules[name] = append(n.rules[name], rule{"d", "-", "-", "-", "-"})
	}
}

func (n *Noise) read(tmpfiles string) {
	for line := range strings.Lines(tmpfiles) {
		if f := strings.Fields(line); len(f) > 1 && line[0] != '#' {
			f = append(f, "-", "-", "-", "-", "-")
			name := path.Clean(specifiers.Replace(f[1]))
			if kind := f[0][:1]; strings.Contains("rRD", kind) {
				n.deletions = append(n.deletions, rule{kind: kind, argument: name})
			}
			n.rules[name] = append(n.rules[name], rule{
				f[0][:1], strings.TrimLeft(f[2], "~:0"), strings.TrimLeft(f[3], ":"), strings.TrimLeft(f[4], ":"), f[6],
			})
		}
	}
}

// Is reports whether a change is one that sdme or any boot makes. by is the container that has the
// new side.
func (n *Noise) Is(c Change, by Writer) bool {
	switch {
	case c.New == nil:
		// Each boot deletes the private directories of the services of earlier boots.
		return strings.HasPrefix(strings.TrimPrefix(c.Path, "/var"), "/tmp/systemd-private-")
	case c.Path == "/etc/resolv.conf":
		return isPlainFile(c.New) && by.WroteResolvConf(c.New.Head(1<<20))
	case c.Path == "/etc/localtime" && c.New.Type() == unix.S_IFLNK && by.WroteTimezone(c.New.Target):
		return true
	case c.Path == "/etc/hosts" && c.Old != nil:
		before, now := string(c.Old.Head(64<<20)), string(c.New.Head(64<<20))
		return isPlainFile(c.New) && by.WroteHosts(now) && netfiles.OwnHosts(before) == netfiles.OwnHosts(now)
	}
	return isBootOutput(c) || n.isDeclared(c)
}

// BootDeletes reports whether systemd-tmpfiles deletes a path at each boot.
func (n *Noise) BootDeletes(name string) bool {
	for at := name; at != "/"; at = path.Dir(at) {
		for _, r := range n.deletions {
			matched, _ := path.Match(r.argument, at) // a bad pattern matches nothing
			if matched && (r.kind == "R" || r.kind == "r" && at == name || r.kind == "D" && at != name) {
				return true
			}
		}
	}
	return false
}

// isPlainFile reports whether a node has the type, mode and owner that sdme gives its files.
func isPlainFile(n *Node) bool {
	return n.Mode == unix.S_IFREG|0o644 && n.UID == 0 && n.GID == 0 && len(n.Xattrs) == 0
}

func isBootOutput(c Change) bool {
	depth := strings.Count(c.Path, "/")
	return slices.ContainsFunc(bootFiles, func(pattern string) bool {
		if !strings.HasPrefix(c.Path, pattern[:len("/var")]) { // most paths are ruled out cheaply
			return false
		}
		parts := strings.SplitAfterN(pattern, "/", depth+2)
		if len(parts) <= depth {
			return false
		}
		if matched, _ := path.Match(strings.TrimSuffix(strings.Join(parts[:depth+1], ""), "/"), c.Path); !matched {
			return false
		}
		if len(parts) > depth+1 {
			return c.New.IsDir() && c.Old == nil
		}
		return c.New.Type() == unix.S_IFREG && c.New.Mode&0o7111 == 0 // no boot writes a program
	})
}

// isDeclared reports whether tmpfiles.d accounts for all that has changed about a path.
func (n *Noise) isDeclared(c Change) bool {
	var kindFits bool
	// A path that existed keeps what no rule sets. A new one may have any mode that no rule sets.
	modeFits := c.Old != nil && c.Old.Mode == c.New.Mode
	userFits := c.Old == nil && c.New.UID == 0 || c.Old != nil && c.Old.UID == c.New.UID
	groupFits := c.Old == nil || c.Old.GID == c.New.GID
	attributesFit := c.Old == nil || maps.Equal(c.Old.Xattrs, c.New.Xattrs)
	for _, r := range n.rules[c.Path] {
		switch c.New.Type() {
		case unix.S_IFDIR:
			kindFits = kindFits || strings.Contains("dDvqQzZ", r.kind)
		case unix.S_IFLNK:
			if r.kind == "L" && c.Old == nil &&
				(r.argument == c.New.Target || r.argument == "-" || strings.Contains(r.argument, "%")) {
				return true
			}
		case unix.S_IFREG:
			kindFits = kindFits || r.kind == "f" && c.Old == nil && c.New.Size == 0
		}
		modeFits = modeFits || r.mode == fmt.Sprintf("%o", c.New.Mode&0o7777) || r.mode == "-" && c.Old == nil
		userFits = userFits || c.New.stack.hasID("/etc/passwd", r.user, c.New.UID)
		groupFits = groupFits || c.New.stack.hasID("/etc/group", r.group, c.New.GID)
		attributesFit = attributesFit || r.kind == "a" || r.kind == "A"
	}
	return kindFits && modeFits && userFits && groupFits && attributesFit
}

// hasID reports whether a name or number stands for an ID in the stack's passwd or group file.
func (s *Stack) hasID(file, name string, id int) bool {
	if name == "-" || name == strconv.Itoa(id) {
		return name != "-"
	}
	for line := range strings.Lines(string(s.ReadFile(file, 64<<20))) {
		if f := strings.Split(line, ":"); len(f) > 2 && f[0] == name {
			return f[2] == strconv.Itoa(id)
		}
	}
	return false
}

// Seeded reports whether sdme itself put a file at the path, given the stack of a container's seed.
func (s *Stack) Seeded(name string) (seeded bool) {
	s.find(path.Dir(name), func(dir *Node) {
		e, whiteout, _ := lookUp(dir.upper, path.Base(name))
		seeded = whiteout || e != nil && !e.IsDir()
	})
	return seeded
}

// Agrees reports whether the stack has the same file as the given node at a path.
func (s *Stack) Agrees(name string, with *Node) bool {
	same := with == nil
	s.find(name, func(n *Node) { same, _ = equal(n, with) })
	return same
}
