package container

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/caps"
	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/mount"
	"sdme/lib/netfiles"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// FollowHost gives a running container the name servers and hosts that the host has now. What the user
// has changed stays.
func (c *Container) FollowHost(ctx context.Context) {
	if c.Unreadable != nil || c.HasGateway() { // a gateway asks the host at each lookup
		return
	}
	const hostFile = "/etc/resolv.conf"
	if servers, err := c.nameServers(hostFile); err == nil && !c.Written().IsLatest("resolv.conf",
		netfiles.ResolvHeader+servers) {
		c.editRunning(ctx, func(root *tree.Root) error { return c.setUpDNS(root, hostFile) })
	}
	if _, stale := c.staleHosts(); stale {
		c.editRunning(ctx, c.followHosts)
	}
}

// seededHosts is where the hosts file is that a clone's diff compares with.
func (c *Container) seededHosts() string {
	holder, path := layer.Holding(c.Seed(), "/etc/hosts")
	return filepath.Join(holder.Upper(), path)
}

// staleHosts returns the host's hosts file as a new clone would get it, and whether this one got another.
func (c *Container) staleHosts() (wanted string, stale bool) {
	if !c.IsClone() || c.HasGateway() || c.Try || c.Kube || c.Run || len(c.Hidden) > 0 {
		return "", false
	}
	etc, err := tree.OpenRoot("/")
	if err != nil {
		return "", false
	}
	defer etc.Close()
	hosts, err1 := etc.ReadFile("/etc/hosts", 64<<20)
	seeded, err2 := os.ReadFile(c.seededHosts())
	wanted = netfiles.Hosts(string(hosts), c.OwnNames())
	// The seed does not see a file that is mounted on the host's.
	return wanted, err1 == nil && err2 == nil && wanted != string(seeded) && !etc.IsMountPoint("/etc/hosts")
}

func (c *Container) followHosts(root *tree.Root) error {
	wanted, stale := c.staleHosts()
	seeded, _ := os.ReadFile(c.seededHosts())
	current, _ := root.ReadFile("/etc/hosts", 64<<20) // what cannot be read is not ours
	peers, untouched := strings.CutPrefix(string(current), string(seeded))
	if !stale || !untouched || netfiles.OwnHosts(peers) != "" {
		return nil
	}
	if err := c.replaceFile(root, "/etc/hosts", wanted+peers); err != nil {
		return err
	}
	return txn.WriteFile(c.seededHosts(), []byte(wanted), 0o644)
}

// followTimezone gives an imported tree the host's time zone, unless the user has chosen one.
func (c *Container) followTimezone(root *tree.Root) error {
	const path = "/etc/localtime"
	link, _ := os.Readlink(path)
	_, zone, _ := strings.Cut(link, "zoneinfo/")
	wanted := "../usr/share/zoneinfo/" + zone
	if c.IsClone() || c.NoBoot || zone == "" || !root.Exists(strings.TrimPrefix(wanted, "..")) {
		return nil
	}
	holder, within := layer.Holding(c.Layers(), path)
	current, _ := root.Readlink(path)
	if strings.HasSuffix(current, "zoneinfo/"+zone) && current != wanted { // the same zone, spelled otherwise
		return nil
	}
	isUTC := strings.HasSuffix(current, "UTC") || !root.Exists(path)
	if changed := datadir.Exists(filepath.Join(holder.Upper(), within)); changed && current != wanted &&
		!c.Written().WroteTimezone(current) || !changed && !isUTC {
		return nil
	}
	if err := c.Written().Add("localtime", wanted); err != nil || current == wanted {
		return err
	}
	return c.IDs.AsRoot(func() error { return root.Symlink(wanted, path) })
}

// warnOfNewMounts names the mounts that the host has gained since the clone was created.
func (c *Container) warnOfNewMounts() {
	mounts, err := mount.Visible()
	if !c.IsClone() || c.Sandbox || err != nil {
		return
	}
	hidden := slices.Concat(layer.PrivatePaths(c.store.Config, mounts), c.OpaqueDirs, c.Hidden)
	for _, point := range caps.Without(layer.Submounts(mounts, hidden, nil), c.Submounts) {
		c.store.Notes.Warnf("%s is left out of the clone: it was not mounted when that was created",
			text.Printable(point))
	}
}
