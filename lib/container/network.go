package container

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"

	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/network"
	"sdme/lib/pod"
	"sdme/lib/state"
	"sdme/lib/systemd"
)

// Network is how a container is connected. The zero value shares the host's network.
type Network struct {
	Private, Veth     bool
	Bridge, Zone, Pod string
	Ports             []network.Port
}

func (n *Network) fields() []state.Field {
	return []state.Field{
		state.Bool("PRIVATE_NETWORK", &n.Private),
		state.Bool("NETWORK_VETH", &n.Veth),
		state.String("NETWORK_BRIDGE", &n.Bridge),
		state.String("NETWORK_ZONE", &n.Zone),
		state.String("POD", &n.Pod),
		state.Values("PORTS", ',', &n.Ports, network.ParsePort, network.Port.String),
	}
}

// HasLink reports whether nspawn gives the container a link.
func (n *Network) HasLink() bool { return n.Veth || n.Bridge != "" || n.Zone != "" }

func (n *Network) needsNetworkd() bool { return n.HasLink() && n.Bridge == "" }

// normalise checks the network, and adds what its parts imply.
func (n *Network) normalise() (err error) {
	switch {
	case n.Bridge != "" && n.Zone != "":
		return errors.New("a container is on a bridge or in a zone, not both")
	case n.Pod != "" && n.HasLink():
		return fault.Errorf("a container in a pod has the pod's links, and none of its own").Hint("connect the pod: sdme pod net attach %s veth", n.Pod)
	case n.Pod != "":
		err = name.Check("pod", n.Pod)
	case n.Bridge != "":
		err = network.CheckName("bridge", n.Bridge, 15)
	case n.Zone != "":
		err = network.CheckName("zone", n.Zone, name.MaxLength)
	case len(n.Ports) > 0:
		n.Veth = true
	}
	n.Private = n.Private || n.HasLink()
	return err
}

// translated are the ports that nspawn also has the kernel translate, which keeps
// the client's address. That cannot serve 127.0.0.1, one address or a bridge.
func (n *Network) translated() []network.Port {
	return slices.DeleteFunc(slices.Clone(n.Ports), func(p network.Port) bool { return p.Address.IsValid() || !n.needsNetworkd() })
}

func (n *Network) nspawnFlags() (flags []string) {
	switch {
	case n.Zone != "":
		flags = []string{"--network-zone=" + strings.TrimPrefix(network.ZoneBridge(n.Zone), "vz-")}
	case n.Bridge != "":
		flags = []string{"--network-bridge=" + n.Bridge}
	case n.Veth:
		flags = []string{"--network-veth"}
	case n.Private && n.Pod == "":
		flags = []string{"--private-network"}
	}
	for _, port := range n.translated() {
		flags = append(flags, "--port="+port.String())
	}
	return flags
}

func (s *Spec) networkUnits() (units []string) {
	for _, name := range s.pods() {
		units = append(units, pod.Unit(name), pod.LinkUnit(name))
	}
	return units
}

// prepareNetwork finds out, before the unit does, what would make it fail.
func (c *Container) prepareNetwork(ctx context.Context, bus *systemd.Conn) error {
	if _, err := net.InterfaceByName(c.Bridge); c.Bridge != "" && err != nil {
		return fault.Errorf("the host has no bridge %s", c.Bridge).Hint("make it, or let sdme see to a network with --network-zone")
	}
	if len(c.Ports) > 0 {
		if err := errors.Join(bus.StopAndWait(ctx, c.portsUnit()), bus.Refresh(ctx, c.portsUnit())); err != nil {
			return err
		}
	}
	for _, port := range c.Ports {
		listener, err := network.Listen(port)
		if err != nil {
			return err
		}
		listener.Close()
	}
	for _, name := range c.pods() {
		p, err := c.store.Pods().Get(name)
		if err == nil {
			err = p.Up(ctx)
		}
		if err != nil {
			return err
		}
	}
	if !c.needsNetworkd() {
		return nil
	}
	if obstacle := network.Obstacle(ctx); obstacle != "" {
		c.store.Notes.Warnf("%s", obstacle)
	}
	return c.store.Host.NeedNetworkd(ctx)
}

// connect makes what nspawn's link needs. At the host's boot no verb has seen to that.
func (c *Container) connect(ctx context.Context) error {
	if !c.needsNetworkd() {
		return nil
	}
	if err := c.store.Host.NeedNetworkd(ctx); err != nil || c.Zone == "" {
		return err
	}
	return network.WithBridge(network.ZoneBridge(c.Zone), func() error { return nil })
}

// Disconnect tells the zone of a container that has ended, and removes its bridge if it was the last.
func (c *Container) Disconnect(ctx context.Context) error {
	if c.Zone == "" {
		return c.announce(ctx)
	}
	return errors.Join(c.announce(ctx), network.DropBridge(network.ZoneBridge(c.Zone)))
}

// Addresses lists those of a running container that has a link, or is in a pod.
func (c *Container) Addresses(ctx context.Context) []netip.Addr {
	var addresses []netip.Addr
	if c.HasLink() || c.Pod != "" {
		_ = c.withLeader(ctx, func(l *Leader) (err error) { // one that does not run has none
			addresses, err = network.Addresses(l.Path("ns/net"))
			return err
		})
	}
	return addresses
}

func (c *Container) withLeader(ctx context.Context, fn func(*Leader) error) error {
	leader, err := c.Leader(ctx)
	if err != nil {
		return err
	}
	defer leader.Close()
	return fn(leader)
}

// ForwardPorts holds the published ports, calls ready, and relays until ctx ends.
func (c *Container) ForwardPorts(ctx context.Context, ready func() error) error {
	for _, port := range c.Ports {
		listener, err := network.Listen(port)
		if err != nil {
			return err
		}
		defer listener.Close()
		go listener.Forward(func(fn func() error) error {
			return c.withLeader(ctx, func(l *Leader) error { return network.Inside(l.Path("ns/net"), fn) })
		})
	}
	if err := ready(); err != nil {
		return err
	}
	<-ctx.Done()
	c.withdrawPorts(context.WithoutCancel(ctx))
	return nil
}

// withdrawPorts deletes the translations that a killed nspawn has left. They
// would send the port's next user's traffic astray.
func (c *Container) withdrawPorts(ctx context.Context) {
	for _, port := range c.translated() {
		for _, family := range []string{"ip", "ip6"} {
			element := fmt.Sprintf("{ %s . %d }", port.Protocol, port.Host)
			_ = exec.CommandContext(ctx, "nft", "delete", "element", family, "io.systemd.nat", "map_port_ipport", element).Run() // there may be none
		}
	}
}

// AwaitAddress waits for a booted container's link to have its address, and then
// makes it known in its zone.
func (c *Container) AwaitAddress(ctx context.Context) error {
	const patience = 30 * time.Second
	hasClient := false
	_ = c.withLeader(ctx, func(l *Leader) error { // if it has ended, so will this wait
		hasClient = l.Root.Exists("/usr/lib/systemd/systemd-networkd") || l.Root.Exists("/lib/systemd/systemd-networkd")
		return nil
	})
	nudge, pause := time.Now().Add(50*time.Millisecond), 300*time.Millisecond
	for deadline := time.Now().Add(patience); c.HasLink(); time.Sleep(10 * time.Millisecond) {
		if addresses := c.Addresses(ctx); len(addresses) > 0 && addresses[0].Is4() {
			break
		}
		switch late := time.Now().After(deadline); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case !hasClient:
			c.warnStarter("it has no systemd-networkd, so its link host0 gets no address; install that in it")
			return c.releaseApps()
		case late && c.Bridge != "":
			c.warnStarter(fmt.Sprintf("no DHCP server on %s has given it an address; set one inside, in /etc/systemd/network", c.Bridge))
			return c.releaseApps()
		case late:
			return fmt.Errorf("no address by DHCP after %v: %s", patience,
				cmp.Or(network.Obstacle(ctx), "check that the host's systemd-networkd manages its link (networkctl), and that the container's is not masked"))
		case c.needsNetworkd() && time.Now().After(nudge):
			c.askAgain(ctx)
			nudge, pause = time.Now().Add(pause), 2*pause
		}
	}
	return errors.Join(c.announce(ctx), c.releaseApps())
}

// askAgain restarts the container's DHCP client. Its first request tends to come
// before the host's server has taken on the new link, and its next only after seconds.
func (c *Container) askAgain(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	_ = c.withLeader(ctx, func(l *Leader) error { // if this fails, it just takes longer
		var link *net.Interface
		err := network.Inside(l.Path("ns/net"), func() (err error) {
			link, err = net.InterfaceByName("host0")
			return err
		})
		if err != nil {
			return err
		}
		bus, err := l.Dial(ctx)
		if err != nil {
			return err
		}
		defer bus.Close()
		return bus.ReconfigureLink(ctx, link.Index)
	})
}
