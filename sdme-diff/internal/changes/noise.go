package changes

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/container"
)

// bootWrites are the paths that any boot or login writes, with all below them.
var bootWrites = strings.Fields(`
	/etc/.pwd.lock /etc/.updated /etc/machine-id /etc/udev/hwdb.bin /var/.updated /var/cache/ldconfig
	/var/lib/lastlog /var/lib/wtmpdb /var/lib/systemd/catalog /var/lib/systemd/credential.secret
	/var/lib/systemd/random-seed /var/lib/systemd/timers /var/lib/systemd/network
	/var/log/btmp /var/log/journal /var/log/lastlog /var/log/wtmp /var/log/wtmp.db
	/tmp/systemd-private-* /var/tmp/systemd-private-*`)

var specifiers = strings.NewReplacer("%C", "/var/cache", "%L", "/var/log", "%S", "/var/lib", "%h", "/root")

// Noise tells what a boot writes from what a user does.
type Noise struct {
	// declared has the type and mode of each path that the base's tmpfiles.d sets up.
	declared map[string][][2]string
}

// NewNoise reads what the systemd-tmpfiles of some bases do at each boot.
func NewNoise(bases ...*Stack) *Noise {
	n := &Noise{map[string][][2]string{}}
	// These are made by nspawn, or by a service for its state.
	n.read("d /var/lib/systemd/linger\nd /var/lib/systemd\nd /var/cache/private\nd /var/lib/private\nd /var/log/private\nL /etc/localtime\nd /proc\nd /sys\nd /dev\nd /run")
	for _, base := range slices.Compact(bases) {
		base.find("/usr/lib/tmpfiles.d", func(dir *Node) {
			names, _ := candidates(dir, nil) // no files, no declarations
			for _, name := range names {
				file, _ := dir.child(name)
				n.read(string(file.Head(1 << 20)))
				file.close()
			}
		})
	}
	return n
}

// MountPoint takes note of a path that nspawn makes, with its parents, to bind something on.
func (n *Noise) MountPoint(name string) {
	for n.declared[name] = append(n.declared[name], [2]string{"f", "-"}); name != "/"; name = path.Dir(name) {
		n.declared[name] = append(n.declared[name], [2]string{"d", "-"})
	}
}

func (n *Noise) read(tmpfiles string) {
	for line := range strings.Lines(tmpfiles) {
		if line[0] == '#' {
			continue
		}
		if f := append(strings.Fields(line), "-"); len(f) > 2 {
			name := path.Clean(specifiers.Replace(f[1]))
			n.declared[name] = append(n.declared[name], [2]string{f[0][:1], strings.TrimLeft(f[2], "~:0")})
		}
	}
}

// Covers reports whether all at and below a path is noise.
func (*Noise) Covers(name string) bool {
	return slices.ContainsFunc(bootWrites, func(pattern string) bool {
		matched, _ := path.Match(pattern, name)
		return matched
	})
}

// Is reports whether one change is noise.
func (n *Noise) Is(c Change) bool {
	if c.New == nil {
		return false
	}
	if c.Path == "/etc/resolv.conf" {
		return container.IsManagedResolvConf(c.New.Head(4096))
	}
	if c.Path == "/etc/hosts" && c.Old != nil && c.Old.Mode == c.New.Mode && c.Old.UID == c.New.UID {
		return container.OwnHosts(string(c.Old.Head(64<<20))) == container.OwnHosts(string(c.New.Head(64<<20)))
	}
	return slices.ContainsFunc(n.declared[c.Path], func(declared [2]string) bool {
		// Where no mode is declared, none is enforced, so a change of one is the user's.
		modeFits := declared[1] == fmt.Sprintf("%o", c.New.Mode&0o7777) || declared[1] == "-" && c.Old == nil
		switch kind := declared[0]; c.New.Type() {
		case unix.S_IFDIR:
			return strings.Contains("dDvqQzZ", kind) && modeFits
		case unix.S_IFLNK:
			return kind == "L" && c.Old == nil
		case unix.S_IFREG:
			return kind == "f" && modeFits && c.Old == nil && c.New.Size == 0
		}
		return false
	})
}

// Seeded reports whether sdme itself put a file at the path, given the stack of a container's seed.
func (s *Stack) Seeded(name string) (seeded bool) {
	s.find(path.Dir(name), func(dir *Node) {
		e, whiteout, _ := lookUp(dir.upper, path.Base(name))
		seeded = whiteout || e != nil && !e.IsDir()
	})
	return seeded
}

// Agrees reports whether the stack has the same as a node at its path.
func (s *Stack) Agrees(name string, with *Node) bool {
	same := with == nil
	s.find(name, func(n *Node) { same, _ = equal(n, with) })
	return same
}
