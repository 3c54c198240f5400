package netsetup

import (
	"context"
	"fmt"
	"os/exec"

	"sdme/lib/network"
	"sdme/lib/pid1"
)

// ForwardPorts listens on the published ports, calls ready, and relays until ctx ends.
func (c Network) ForwardPorts(ctx context.Context, ready func() error) error {
	for _, port := range c.Ports {
		listener, err := network.Listen(port)
		if err != nil {
			return err
		}
		defer listener.Close()
		go listener.Forward(func(fn func() error) error {
			return pid1.With(ctx, c.Host, c.Name, func(l *pid1.Leader) error {
				return network.Inside(l.Path("ns/net"), fn)
			})
		})
	}
	if err := ready(); err != nil {
		return err
	}
	<-ctx.Done()
	c.withdrawPorts(context.WithoutCancel(ctx))
	return nil
}

// withdrawPorts deletes the NAT rules that a killed nspawn has left. They would misdirect the traffic
// of the next user of the port.
func (c Network) withdrawPorts(ctx context.Context) {
	for _, port := range c.TranslatedPorts() {
		for _, family := range []string{"ip", "ip6"} {
			element := fmt.Sprintf("{ %s . %d }", port.Protocol, port.Host)
			// There may be none.
			_ = exec.CommandContext(ctx, "nft", "delete", "element", family, "io.systemd.nat", "map_port_ipport",
				element).Run()
		}
	}
}
