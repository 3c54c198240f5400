package container

import (
	"context"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/gateway"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/pid1"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

func (c *Container) gateway() gateway.Gateway {
	return gateway.Gateway{Host: c.store.Host, Unit: gateway.Unit(c.Name), Dir: filepath.Join(c.Dir(), "gateway")}
}

// namespaceFile is where the network namespace of a container with a gateway is mounted, for nspawn to
// start in. A nested container instead gets one from nspawn, so that its own root may change it.
func (c *Container) namespaceFile() string { return filepath.Join(c.Dir(), "netns") }

// configureGateway stores the present rules for the gateway, and with live also puts them in force. It
// reads them again under the lock, so that a start cannot bring back rules that set has just replaced.
func (c *Container) configureGateway(ctx context.Context, live bool) error {
	held, err := c.store.locks().Wait(ctx, datadir.LockEdit, c.Name, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	now, err := c.store.Get(c.Name)
	if err != nil {
		return err
	} else if now.Unreadable != nil {
		return now.Damage()
	}
	if err := c.gateway().Configure(gateway.Settings{Allow: now.Allow, Proxies: now.Proxies}); err != nil || !live {
		return err
	}
	return c.gateway().SetRules(ctx, now.Allow)
}

// startGateway creates the container's network namespace, and connects it.
func (c *Container) startGateway(ctx context.Context, resolvConf string) error {
	if !c.HasGateway() || c.Nested {
		return nil
	}
	namespace, err := gateway.NewNamespace()
	if err != nil {
		return err
	}
	defer namespace.Close()
	if err := os.WriteFile(c.namespaceFile(), nil, 0o600); err != nil {
		return err
	}
	if err := unix.Mount(tree.FDPath(namespace), c.namespaceFile(), "", unix.MS_BIND, ""); err != nil {
		return os.NewSyscallError("mount the network namespace", err)
	}
	return c.gateway().Start(ctx, namespace, resolvConf)
}

// ConnectNested connects the network namespace of a nested container that has booted.
func (c *Container) ConnectNested(ctx context.Context, resolvConf string) error {
	return pid1.With(ctx, c.store.Host, c.Name, func(l *pid1.Leader) error {
		namespace, err := os.Open(l.Path("ns/net"))
		if err != nil {
			return err
		}
		defer namespace.Close()
		return c.gateway().Start(ctx, namespace, resolvConf)
	})
}

func (c *Container) stopGateway(ctx context.Context) error {
	if !c.HasGateway() && c.Unreadable == nil {
		return nil
	}
	return c.gateway().Stop(ctx)
}

// SetAllowed replaces the gateway's rules, at once if the container is running. A stopped container
// that has no gateway gets one.
func (c *Container) SetAllowed(ctx context.Context, rules []string) error {
	if c.Unreadable != nil {
		return c.Damage()
	}
	if status, err := c.Status(ctx); err != nil {
		return err
	} else if status.Up() && !c.HasGateway() {
		return fault.Errorf("%q is running without a gateway, so its traffic cannot be filtered now", c.Name).
			Hint("stop it first: sdme stop %s", c.Name)
	}
	if _, err := gateway.FindTool(); err != nil {
		return err
	}
	if err := c.Update(ctx, func(s *spec.Spec) { s.Allow, s.Veth = rules, false }); err != nil {
		return err
	}
	return c.configureGateway(ctx, true)
}

// Connections lists what the container has asked its gateway for, in all of its runs.
func (c *Container) Connections(ctx context.Context) ([]gateway.Connection, error) {
	return c.gateway().Connections(ctx)
}

// FilteredNetwork is a network namespace with a gateway, for a process that is not a container.
type FilteredNetwork struct {
	gateway.Gateway
	Namespace *os.File
	dir       *os.File
}

// NewFilteredNetwork creates a network that lasts until it is closed, or until this process ends.
func (s *Store) NewFilteredNetwork(ctx context.Context, settings spec.Network) (*FilteredNetwork, error) {
	n := &FilteredNetwork{Gateway: gateway.Gateway{Host: s.Host}}
	var err error
	if n.Unit, err = s.TemporaryUnit(ctx); err != nil {
		return nil, err
	}
	resolvConf, err := gateway.Share(s.Host)
	if err == nil {
		n.Namespace, err = gateway.NewNamespace()
	}
	if err == nil {
		n.dir, err = mount.Tmpfs()
	}
	if err == nil {
		n.Dir = tree.FDPath(n.dir) + "/gateway"
		err = n.Configure(gateway.Settings{Allow: settings.Allow, Proxies: settings.Proxies})
	}
	if err == nil {
		err = n.Start(ctx, n.Namespace, resolvConf)
	}
	if err != nil {
		n.Close(ctx)
		return nil, err
	}
	return n, nil
}

// Close stops the gateway.
func (n *FilteredNetwork) Close(ctx context.Context) {
	_ = n.Stop(context.WithoutCancel(ctx)) // without a bus, there is no unit either
	n.Namespace.Close()
	n.dir.Close()
}
