package host

import (
	"context"
	"errors"
	"fmt"
	"os"

	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/systemd"
)

const networkd = "systemd-networkd.service"

// WithoutNetworkd ends the hint for a veth that cannot be set up.
const WithoutNetworkd = "or use a network that needs no networkd: --allow internet"

// NeedNetworkd starts systemd-networkd, which gives veths and zones their DHCP and NAT. It refuses if
// networkd would also take over the host's own interfaces.
func (h *Host) NeedNetworkd(ctx context.Context) error {
	bus, err := h.Up(ctx)
	if err != nil {
		return err
	}
	if unit, err := bus.Unit(ctx, networkd); err != nil || unit.Active == "active" {
		return err
	} else if unit.Down() {
		if err := h.prepareNetworkd(); err != nil {
			return err
		}
	}
	unit, err := bus.StartAndWait(ctx, networkd)
	if err == nil && unit.Active != "active" {
		err = fmt.Errorf("it is %s", unit.Active)
	}
	if err != nil {
		return fault.Errorf("this network needs systemd-networkd on the host, which did not start: %w", err).
			Hint("see: sdme host exec systemctl status systemd-networkd; %s", WithoutNetworkd)
	}
	return nil
}

func (h *Host) prepareNetworkd() error {
	if _, err := Program("systemd-networkd", "systemd-networkd"); err != nil {
		return fault.Errorf("%w", err).Hint("install the systemd-networkd package; %s", WithoutNetworkd)
	}
	if _, err := os.Stat(h.Path(managerTarget)); err == nil {
		return nil // the embedded manager's networkd reads only sdme's files
	}
	if claim := network.ForeignClaim(network.NetworkdDirs()...); claim != "" {
		return fault.Errorf("this network needs systemd-networkd on the host, but with %s that would also take "+
			"over other links", claim).
			Hint("remove that file, or start it yourself: systemctl enable --now systemd-networkd; %s", WithoutNetworkd)
	}
	// By default networkd deletes other programs' routing rules, such as a VPN's. It also turns on
	// IPv6 forwarding, which makes the kernel ignore the host's own router.
	const links = "[Network]\nIPMasquerade=ipv4\nIPv6SendRA=no\nConfigureWithoutCarrier=yes\n"
	return errors.Join(
		writeReadable("/run/systemd/networkd.conf.d/sdme.conf",
			"[Network]\nManageForeignRoutingPolicyRules=no\nManageForeignRoutes=no\n"),
		writeReadable("/run/systemd/network/80-container-ve.network.d/sdme.conf", links),
		writeReadable("/run/systemd/network/80-container-vz.network.d/sdme.conf", links))
}

// StopAll stops the units that match a pattern.
func (h *Host) StopAll(ctx context.Context, pattern string) error {
	bus, err := h.Bus(ctx)
	if err != nil {
		return err
	}
	var units []systemd.Unit
	units, err = bus.Units(ctx, pattern)
	for _, unit := range units {
		if err == nil {
			err = bus.StopAndWait(ctx, unit.Name)
		}
	}
	return err
}
