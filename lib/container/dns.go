package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/gateway"
	"sdme/lib/lock"
	"sdme/lib/netfiles"
	"sdme/lib/pod"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// replaceFile atomically replaces a file in a container's root. A symlink at the path is replaced, and
// never followed.
func (c *Container) replaceFile(root *tree.Root, path, content string) error {
	if st, err := root.Lstat(path); err == nil && st.Mode&unix.S_IFMT == unix.S_IFREG && len(c.AppNames()) > 0 {
		return root.Overwrite(path, []byte(content)) // the apps have this inode mounted
	}
	w := tree.NewWriter(root)
	defer w.Close()
	w.ReplaceAtomically = true
	e := &tree.Entry{Path: path, Mode: unix.S_IFREG | 0o644, Mtime: time.Now(), Size: int64(len(content))}
	c.IDs.Shift(e)
	return c.IDs.AsRoot(func() error { return w.Add(e, strings.NewReader(content)) })
}

// nameServers returns what the container's resolv.conf should say, given the host's file.
func (c *Container) nameServers(hostFile string) (string, error) {
	read := func(path string) string {
		content, _ := os.ReadFile(path) // a missing file counts as empty
		return strings.TrimPrefix(string(content), netfiles.ResolvHeader)
	}
	if c.Pod != "" {
		return netfiles.ResolvConfOfPod(read(c.store.Host.Path(pod.ResolvConf(c.Pod))), hostFile), nil
	} else if c.HasGateway() {
		return gateway.ResolvConf, nil
	} else if !c.HasLink() {
		return read(hostFile), nil
	}
	return netfiles.UpstreamResolvConf(hostFile)
}

func (c *Container) setUpDNS(root *tree.Root, hostFile string) error {
	const path = "/etc/resolv.conf"
	var current []byte
	st, missing := root.Lstat(path)
	isFile := missing == nil && st.Mode&unix.S_IFMT == unix.S_IFREG
	if isFile {
		current, _ = root.ReadFile(path, 1<<20)
	} else if c.linksToResolver(root, path) {
		return nil
	}
	servers, err := c.nameServers(hostFile)
	wanted := netfiles.ResolvHeader + servers
	if isFile && string(current) != wanted && !c.Written().MayReplaceResolvConf(current) {
		return nil
	}
	// Both versions are on record while the file is replaced, so that a crash leaves a known one.
	failed := c.Written().Add("resolv.conf", wanted)
	if failed == nil && wanted != string(current) {
		failed = c.replaceFile(root, path, wanted)
	}
	return errors.Join(err, failed)
}

// linksToResolver reports whether the user has made a path a symlink that leads somewhere, or will once a
// service has started.
func (c *Container) linksToResolver(root *tree.Root, path string) bool {
	real, err := root.Resolve(path)
	if err != nil || real == path {
		return false
	} else if tree.Within(real, "/run/systemd/resolve") {
		mask, _ := root.Readlink("/etc/systemd/system/systemd-resolved.service")
		return mask != os.DevNull && !c.Try
	}
	return root.Exists(real) || tree.Within(real, "/run")
}

// editRunning calls edit with the root of a container, if that is mounted.
func (c *Container) editRunning(ctx context.Context, edit func(*tree.Root) error) {
	if root := c.openMounted(ctx); root != nil {
		defer root.Close()
		if err := edit(root); err != nil {
			c.store.Notes.Warnf("%s: %v", c.Name, err)
		}
	}
}

// RefreshPod updates the name servers and hosts of a pod's running containers after its veth has
// changed, and the hosts of the zone that it has joined or left.
func (s *Store) RefreshPod(ctx context.Context, name, zone string) error {
	containers, err := s.List()
	for _, c := range containers {
		if c.Pod == name {
			c.editRunning(ctx, func(root *tree.Root) error {
				return errors.Join(c.setUpDNS(root, ""), c.setPeers(root, ""))
			})
		}
	}
	return errors.Join(err, s.refreshZone(ctx, zone))
}

// zone returns the zone that the container is in, directly or through its pod.
func (c *Container) zone() string {
	if c.Pod != "" {
		if p, err := c.store.Pods().Get(c.Pod); err == nil {
			return p.Zone
		}
	}
	return c.Zone
}

// announce updates the hosts files in the container's zone after it has started or stopped.
func (c *Container) announce(ctx context.Context) error {
	return c.store.refreshZone(ctx, c.zone())
}

// refreshZone writes the addresses of a zone's members into each member's /etc/hosts. This needs no
// software in the containers, and no name can leak into another zone.
func (s *Store) refreshZone(ctx context.Context, zone string) error {
	if zone == "" {
		return nil
	}
	held, err := s.locks().Wait(ctx, datadir.LockZone, zone, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	containers, err := s.List()
	var members []*Container
	var peers strings.Builder
	for _, c := range containers {
		if c.zone() != zone {
			continue
		}
		members = append(members, c)
		if addresses := c.Addresses(ctx); len(addresses) > 0 && addresses[0].Is4() {
			fmt.Fprintf(&peers, "%s\t%s%s\n", addresses[0],
				strings.Join(slices.Concat([]string{c.Name}, text.List(c.Pod), c.Aliases), " "), netfiles.HostsMark)
		}
	}
	for _, c := range members {
		c.editRunning(ctx, func(root *tree.Root) error { return c.setPeers(root, peers.String()) })
	}
	return err
}

func (c *Container) setPeers(root *tree.Root, peers string) error {
	current, err := root.ReadFile("/etc/hosts", 64<<20)
	if err != nil && !tree.Absent(err) {
		return err
	}
	if content := netfiles.Hosts(string(current), c.OwnNames()) + peers; content != string(current) {
		if err := c.Written().Add("hosts", content); err != nil {
			return err
		}
		return c.replaceFile(root, "/etc/hosts", content)
	}
	return nil
}

// Written is the record of what sdme has written to the container's resolv.conf and hosts.
func (c *Container) Written() netfiles.Record {
	return netfiles.Record{Dir: filepath.Join(c.recordsDir(), writtenDir), Name: c.OwnNames(), Volatile: c.Ephemeral,
		Servers: func() string {
			servers, _ := c.nameServers("/etc/resolv.conf") // without servers, only the header is written
			return servers
		}}
}
