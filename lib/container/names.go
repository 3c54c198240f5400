package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/lock"
	"sdme/lib/network"
	"sdme/lib/pod"
	"sdme/lib/text"
	"sdme/lib/tree"
)

const (
	resolvHeader = "# Written by sdme at each start. Remove this line to keep your own changes.\n"
	// hostsMark ends each line of /etc/hosts that is sdme's.
	hostsMark = " # added by sdme"
)

// IsManagedResolvConf reports whether a resolv.conf is still sdme's, and not the user's.
func IsManagedResolvConf(content []byte) bool {
	return strings.HasPrefix(string(content), resolvHeader)
}

// OwnHosts is a hosts file without sdme's lines.
func OwnHosts(hosts string) string {
	var own strings.Builder
	for line := range strings.Lines(hosts) {
		if !strings.HasSuffix(strings.TrimSpace(line), hostsMark) {
			own.WriteString(line)
		}
	}
	return own.String()
}

// hostsFile lets the container's name resolve, without which sudo complains.
func hostsFile(base, name string, more ...string) string {
	if base = strings.TrimRight(OwnHosts(base), "\n"); base == "" {
		base = "127.0.0.1\tlocalhost\n::1\tlocalhost"
	}
	return strings.Join(append([]string{base}, more...), "\n") + "\n127.0.1.1\t" + name + hostsMark + "\n"
}

// replaceFile puts a file in a container's root in one step. A symlink there is
// replaced, and never followed.
func (c *Container) replaceFile(root *tree.Root, path, content string) error {
	if st, err := root.Lstat(path); err == nil && st.Mode&unix.S_IFMT == unix.S_IFREG && len(c.AppNames()) > 0 {
		return root.Overwrite(path, []byte(content)) // apps have this very file mounted
	}
	w := tree.NewWriter(root)
	defer w.Close()
	w.Gentle = true
	e := &tree.Entry{Path: path, Mode: unix.S_IFREG | 0o644, Mtime: time.Now(), Size: int64(len(content))}
	c.IDs.Shift(e)
	return c.IDs.AsRoot(func() error { return w.Add(e, strings.NewReader(content)) })
}

// nameServers is what the container's resolv.conf should say, given the host's.
func (c *Container) nameServers(hostFile string) (string, error) {
	read := func(path string) string {
		content, _ := os.ReadFile(path) // no file, no servers
		return strings.TrimPrefix(string(content), resolvHeader)
	}
	if c.Pod != "" {
		return read(c.store.Host.Path(pod.ResolvConf(c.Pod))), nil
	} else if !c.HasLink() {
		return read(hostFile), nil
	}
	return UpstreamResolvConf(hostFile)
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

func (c *Container) setUpDNS(root *tree.Root, hostFile string) error {
	const path = "/etc/resolv.conf"
	var current []byte
	if st, err := root.Lstat(path); err == nil && st.Mode&unix.S_IFMT == unix.S_IFREG {
		current, _ = root.ReadFile(path, 1<<20) // a file that cannot be read is replaced
	}
	servers, err := c.nameServers(hostFile)
	wanted := resolvHeader + servers
	if len(current) > 0 && string(current) != wanted && !c.mayReplaceResolvConf(current) {
		return nil
	}
	// Both versions are on record while the file is replaced, so that a crash leaves a known one.
	failed := c.recordWritten("resolv.conf", wanted)
	if failed == nil && wanted != string(current) {
		failed = c.replaceFile(root, path, wanted)
	}
	return errors.Join(err, failed)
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

// RefreshPod passes a change of a pod's link on to the containers that run in it,
// and to those in the zone that it has joined or left.
func (s *Store) RefreshPod(ctx context.Context, name, zone string) error {
	containers, err := s.List()
	for _, c := range containers {
		if c.Pod == name {
			c.editRunning(ctx, func(root *tree.Root) error { return errors.Join(c.setUpDNS(root, ""), c.setPeers(root, "")) })
		}
	}
	return errors.Join(err, s.refreshZone(ctx, zone))
}

// zone is the one that the container is in, by itself or through its pod.
func (c *Container) zone() string {
	if c.Pod != "" {
		if p, err := c.store.Pods().Get(c.Pod); err == nil {
			return p.Zone
		}
	}
	return c.Zone
}

// announce tells the container's zone that it has come or gone.
func (c *Container) announce(ctx context.Context) error {
	return c.store.refreshZone(ctx, c.zone())
}

// refreshZone writes the addresses of a zone's members into each one's /etc/hosts.
// That takes nothing of the trees, and no name can leak into another zone.
func (s *Store) refreshZone(ctx context.Context, zone string) error {
	if zone == "" {
		return nil
	}
	held, err := s.locks().Wait(ctx, "zones", zone, lock.Exclusive)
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
			fmt.Fprintf(&peers, "%s\t%s%s\n", addresses[0], strings.Join(slices.Concat([]string{c.Name}, text.List(c.Pod), c.Aliases), " "), hostsMark)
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
	if content := hostsFile(string(current), c.Name) + peers; content != string(current) {
		if err := c.recordWritten("hosts", markedLines(content)); err != nil {
			return err
		}
		return c.replaceFile(root, "/etc/hosts", content)
	}
	return nil
}
