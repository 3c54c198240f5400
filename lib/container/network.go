package container

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/container/internal/netsetup"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/pid1"
)

// Disconnect stops the gateway of a container that has stopped, or updates its zone. It removes the
// zone's bridge if nothing else uses it.
func (c *Container) Disconnect(ctx context.Context) error {
	if c.Zone == "" {
		return errors.Join(c.stopGateway(ctx), c.announce(ctx))
	}
	return errors.Join(c.announce(ctx), network.DropBridge(network.ZoneBridge(c.Zone)))
}

func (c *Container) network() netsetup.Network {
	return netsetup.Network{Spec: &c.Spec, Config: c.store.Config, Host: c.store.Host, Notes: c.store.Notes}
}

// Addresses lists the addresses of a running container that has an interface, or is in a pod.
func (c *Container) Addresses(ctx context.Context) []netip.Addr { return c.network().Addresses(ctx) }

// ForwardPorts listens on the published ports, calls ready, and relays until ctx ends.
func (c *Container) ForwardPorts(ctx context.Context, ready func() error) error {
	return c.network().ForwardPorts(ctx, c.portsSocket(), func() ([]network.Port, error) {
		now, err := c.store.Get(c.Name)
		if err != nil {
			return nil, err
		}
		return now.Ports, now.Unreadable
	}, ready)
}

// portsSocket is where the service that holds the published ports takes requests.
func (c *Container) portsSocket() string { return filepath.Join(c.Dir(), "ports.socket") }

// HasOwnInterface reports whether the container runs in a network that a published port can lead to.
// One that was given its veth after it had started does not.
func (c *Container) HasOwnInterface(ctx context.Context) (has bool) {
	if !c.Veth {
		return !c.SharesHostNetwork()
	}
	_ = pid1.With(ctx, c.store.Host, c.Name, func(l *pid1.Leader) error { // a stopped container has none
		devices, err := os.ReadFile(l.Path("net/dev"))
		theirs, _ := os.Stat(l.Path("ns/net"))
		ours, _ := os.Stat("/proc/self/ns/net")
		has = strings.Contains(string(devices), "host0:") && !os.SameFile(ours, theirs)
		return err
	})
	return has
}

// PublishPorts makes a running container's published ports those of its Spec.
func (c *Container) PublishPorts(ctx context.Context) error {
	bus, err := c.store.Host.Bus(ctx)
	if err != nil {
		return err
	}
	unit, err := bus.Unit(ctx, nspawn.PortsUnit(&c.Spec))
	if err != nil {
		return err
	} else if !unit.Down() {
		_, err := netsetup.AskForwarder(c.portsSocket(), netsetup.Reload)
		return err
	} else if len(c.Ports) == 0 {
		return nil
	}
	// The service stays only while the container's unit is known to need it.
	if err := bus.Reload(ctx); err != nil {
		return err
	}
	if unit, err = bus.StartAndWait(ctx, nspawn.PortsUnit(&c.Spec)); err == nil && unit.Active != "active" {
		return fault.Errorf("the ports of %q cannot be published", c.Name).Hint("see why: sdme logs %s --host", c.Name)
	}
	return err
}

// ErrNeedsRestart means that a running container cannot take a change.
var ErrNeedsRestart = netsetup.ErrNoForwarder

// AwaitAddress waits for a booted container to get its address. It then announces the container
// in its zone, and lets its apps start.
func (c *Container) AwaitAddress(ctx context.Context) error {
	warning, err := c.network().AwaitAddress(ctx)
	if err != nil {
		return err
	} else if warning != "" {
		c.warnStartingUser(warning)
		return c.releaseApps()
	}
	if err := c.network().OpenPorts(ctx); err != nil {
		c.warnStartingUser(fmt.Sprintf("it may not reach its own published ports: %v", err))
	}
	return errors.Join(c.announce(ctx), c.releaseApps())
}

// PortIsFree reports whether a port of the host is one that nothing listens on, and that no
// container publishes.
func (s *Store) PortIsFree(port network.Port) bool {
	containers, _ := s.List() // a conflict that is missed here is reported at the start
	for _, c := range containers {
		if slices.ContainsFunc(c.Ports, port.Clashes) {
			return false
		}
	}
	listener, err := network.Listen(port)
	return err == nil && listener.Close() == nil
}
