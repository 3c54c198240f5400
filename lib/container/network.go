package container

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"sdme/lib/container/internal/netsetup"
	"sdme/lib/network"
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
	return c.network().ForwardPorts(ctx, ready)
}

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
