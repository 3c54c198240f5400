package plan

import (
	"path"
	"slices"
	"strings"

	"sdme/lib/changes"
	"sdme/lib/layer"
	"sdme/lib/tree"
)

// identity lists the files that say which machine this is.
var identity = []string{"/etc/hostname", "/etc/machine-id", "/etc/resolv.conf", "/var/lib/dbus/machine-id",
	"/var/lib/systemd/random-seed", "/var/lib/systemd/credential.secret"}

// ownFiles are patterns for sdme's files outside its data directory.
var ownFiles = strings.Fields(`/etc/sdme.conf /var/lib/sdme /etc/systemd/system/sdme@* /etc/systemd/system/sdme-*@*
	/etc/systemd/system/*.wants/sdme@* /etc/systemd/system/*.wants/sdme-*@*`)

func isBoot(name string) bool { return tree.Within(name, "/boot") || tree.Within(name, "/efi") }

func (p *planner) isOwn(name string) bool {
	if slices.ContainsFunc(p.Private, func(private string) bool { return tree.Within(name, private) }) {
		return true
	}
	for ; strings.Contains(name, "sdme"); name = path.Dir(name) {
		for _, pattern := range ownFiles {
			if matched, _ := path.Match(pattern, name); matched { // the patterns are valid
				return true
			}
		}
	}
	return false
}

// whyNever says why a change is never applied. It is empty for one that may be.
func (p *planner) whyNever(c changes.Change, unseen bool) string {
	seeded := c.Old != nil && c.Old.InUpper() && !c.Old.IsDir() || unseen && p.Start.Seeded(c.Path)
	switch {
	case slices.Contains(identity, c.Path):
		return "the host keeps its own"
	case p.isOwn(c.Path):
		return "it is sdme's own"
	case p.wasHidden(c, unseen) && !tree.Within(c.Path, "/var/log"):
		return whyHidden
	case seeded && !p.IsCopyOfHost(c.Path):
		return "the clone had sdme's version, and not the host's"
	case tree.Within(c.Path, "/var/log/journal") || unseen && tree.Within(c.Path, "/var/log") && !p.wasApplied(c.Path):
		return "the host keeps its own log"
	case c.New == nil && !p.Try && p.noise.BootDeletes(c.Path):
		return "the clone's boot deletes it"
	case !p.sawMount(c.Path):
		return "the host has a mount there that the clone did not see"
	}
	return ""
}

// sawMount reports whether the clone had a path on the same filesystem as the host has it.
func (p *planner) sawMount(name string) bool {
	seen, _ := layer.Holding(p.layers, name)
	now := p.mounts.Holding(name)
	return now == nil || now.Mountpoint == seen.Point ||
		slices.Contains(p.Shown, seen.Point) && tree.Within(seen.Point, now.Mountpoint)
}
