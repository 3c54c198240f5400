// Package netsetup prepares the host for a container's network, waits for the container's address,
// and relays its published ports.
package netsetup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"sdme/lib/config"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/network"
	"sdme/lib/pid1"
	"sdme/lib/pod"
	"sdme/lib/spec"
	"sdme/lib/systemd"
)

// Network is one container's network.
type Network struct {
	*spec.Spec
	Config *config.Config
	Host   *host.Host
	Notes  datadir.Notes
}

// Prepare starts what the container's network depends on, and reports what would make the unit fail.
func (c Network) Prepare(ctx context.Context, bus *systemd.Conn) error {
	if err := c.checkBridge(); err != nil {
		return err
	}
	if len(c.Ports) > 0 {
		if err := errors.Join(bus.StopAndWait(ctx, nspawn.PortsUnit(c.Spec)),
			bus.Refresh(ctx, nspawn.PortsUnit(c.Spec))); err != nil {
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
	for _, name := range c.PodNames() {
		p, err := pod.Store{Config: c.Config, Host: c.Host}.Get(name)
		if err == nil {
			err = p.Up(ctx)
		}
		if err != nil {
			return err
		}
	}
	if !c.NeedsNetworkd() {
		return nil
	}
	if problem := network.FirewallProblem(ctx); problem != "" {
		c.Notes.Warnf("%s", problem)
	}
	return c.Host.NeedNetworkd(ctx)
}

func (c Network) checkBridge() error {
	if c.Bridge == "" {
		return nil
	}
	if _, err := net.InterfaceByName(c.Bridge); err != nil {
		return fault.Errorf("the host has no bridge %s", c.Bridge).
			Hint("make it, or let sdme see to a network with --network-zone")
	}
	return nil
}

// CheckRestartable finds what would make Prepare fail once the container has stopped.
func (c Network) CheckRestartable(ctx context.Context, socket string) error {
	if err := c.checkBridge(); err != nil {
		return err
	}
	for _, name := range c.PodNames() {
		if _, err := (pod.Store{Config: c.Config, Host: c.Host}).Get(name); err != nil {
			return err
		}
	}
	if len(c.Ports) == 0 {
		return nil
	}
	bus, err := c.Host.Bus(ctx)
	if err != nil {
		return err
	}
	unit, err := bus.Unit(ctx, nspawn.PortsUnit(c.Spec))
	if err != nil {
		return err
	}
	held, err := AskForwarder(socket, List)
	if err != nil && !unit.Down() {
		held = c.Ports // the forwarder of release 0.1.0 takes no requests, and its ports never change
	}
	for _, port := range c.Ports {
		if !slices.ContainsFunc(held, port.Clashes) {
			listener, err := network.Listen(port)
			if err != nil {
				return err
			}
			listener.Close()
		}
	}
	return nil
}

// Connect sets up what nspawn's veth needs. The unit calls it, because no verb has run Prepare when
// the host boots.
func (c Network) Connect(ctx context.Context) error {
	if !c.NeedsNetworkd() {
		return nil
	}
	if err := c.Host.NeedNetworkd(ctx); err != nil || c.Zone == "" {
		return err
	}
	return network.WithBridge(network.ZoneBridge(c.Zone), func() error { return nil })
}

// Addresses lists the addresses of a running container that has an interface, or is in a pod.
func (c Network) Addresses(ctx context.Context) []netip.Addr {
	var addresses []netip.Addr
	if c.HasLink() || c.Pod != "" {
		_ = pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) (err error) { // a stopped container has no addresses
			addresses, err = network.Addresses(l.Path("ns/net"))
			return err
		})
	}
	return addresses
}

// OpenPorts lets every client reach the ports that nspawn translates, once the container has its address.
func (c Network) OpenPorts(ctx context.Context) error {
	_ = network.ForgetFlows(c.TranslatedPorts()) // a host without connection tracking has none
	if c.Zone == "" || len(c.TranslatedPorts()) == 0 {
		return nil
	}
	return pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) error {
		return network.AllowHairpin(l.Path("ns/net"), network.ZoneBridge(c.Zone))
	})
}

// restartDHCP restarts the container's DHCP client. Its first request often arrives before the host's
// server listens on the new veth, and it waits several seconds before the next one.
func (c Network) restartDHCP(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_ = pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) error { // if this fails, it just takes longer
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

// AwaitAddress waits for a booted container's interface to get an IPv4 address. If there is
// nothing that would give it one, it returns a warning for the user.
func (c Network) AwaitAddress(ctx context.Context) (warning string, err error) {
	const timeout = 30 * time.Second
	hasClient := false
	_ = pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) error { // if the container has ended, so will this wait
		hasClient = l.Root.Exists("/usr/lib/systemd/systemd-networkd") || l.Root.Exists("/lib/systemd/systemd-networkd")
		return nil
	})
	retry, pause := time.Now().Add(50*time.Millisecond), 300*time.Millisecond
	for deadline := time.Now().Add(timeout); c.HasLink(); time.Sleep(10 * time.Millisecond) {
		if addresses := c.Addresses(ctx); len(addresses) > 0 && addresses[0].Is4() {
			break
		}
		switch late := time.Now().After(deadline); {
		case ctx.Err() != nil:
			return "", context.Cause(ctx)
		case !hasClient:
			return "it has no systemd-networkd, so its interface host0 gets no address; install that in it, " +
				host.WithoutNetworkd, nil
		case late && c.Bridge != "":
			return fmt.Sprintf("no DHCP server on %s has given it an address; set one inside, in /etc/systemd/network",
				c.Bridge), nil
		case late:
			return "", fmt.Errorf("no address by DHCP after %v: %s; %s", timeout, cmp.Or(network.FirewallProblem(ctx),
				"check that the host's systemd-networkd manages its veth (networkctl), and that the "+
					"container's is not masked"), host.WithoutNetworkd)
		case c.NeedsNetworkd() && time.Now().After(retry):
			c.restartDHCP(ctx)
			retry, pause = time.Now().Add(pause), 2*pause
		}
	}
	return "", nil
}
