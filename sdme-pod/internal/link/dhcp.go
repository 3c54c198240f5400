package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"

	"sdme/lib/network"
)

// KeepLease gets an address for the pod's end of the veth, and renews it until ctx ends. Each time, it
// calls bound with the resolv.conf for the lease.
func (v Veth) KeepLease(ctx context.Context, hostname string, bound func(resolvConf string) error) error {
	var client *nclient4.Client
	err := network.Inside(v.Namespace, func() (err error) {
		// The server needs a moment to listen on a new veth, so the first retries come quickly.
		client, err = nclient4.New(inner, nclient4.WithTimeout(50*time.Millisecond), nclient4.WithRetry(4))
		return err
	})
	if err != nil {
		return err
	}
	defer client.Close()
	const timeout = 30 * time.Second
	options := []dhcpv4.Modifier{dhcpv4.WithOption(dhcpv4.OptHostName(hostname)),
		dhcpv4.WithRequestedOptions(dhcpv4.OptionDNSDomainSearchList)}
	var current *nclient4.Lease
	for deadline := time.Now().Add(timeout); ctx.Err() == nil; {
		var pause time.Duration
		// Asking anew for the same address renews it, also with a server that has restarted.
		lease, err := client.Request(ctx, options...)
		switch {
		case err == nil:
			if err := network.Inside(v.Namespace, func() error { return apply(current, lease) }); err != nil {
				return err
			}
			if err := bound(resolvConf(lease.ACK)); err != nil {
				return err
			}
			current, pause = lease, max(lease.ACK.IPAddressLeaseTime(time.Hour)/2, time.Second)
			options = append(options[:2], dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(lease.ACK.YourIPAddr)))
		case current != nil:
			pause = 10 * time.Second
		case time.Now().After(deadline):
			return fmt.Errorf("no address by DHCP after %v: %w", timeout, err)
		default:
			pause = 10 * time.Millisecond
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	if current != nil {
		_ = client.Release(current) // otherwise it runs out
	}
	return nil
}

func addressOf(lease *nclient4.Lease) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: lease.ACK.YourIPAddr, Mask: lease.ACK.SubnetMask()}}
}

func apply(old, lease *nclient4.Lease) error {
	link, err := netlink.LinkByName(inner)
	if err != nil {
		return err
	}
	if old != nil && !addressOf(old).Equal(*addressOf(lease)) {
		err = netlink.AddrDel(link, addressOf(old))
	}
	err = errors.Join(err, netlink.AddrReplace(link, addressOf(lease)))
	if routers := lease.ACK.Router(); len(routers) > 0 {
		err = errors.Join(err, netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: routers[0]}))
	}
	return err
}

func resolvConf(ack *dhcpv4.DHCPv4) (content string) {
	for _, server := range ack.DNS() {
		content += fmt.Sprintf("nameserver %s\n", server)
	}
	domains := ack.DomainName()
	if search := ack.DomainSearch(); search != nil {
		domains = strings.Join(search.Labels, " ")
	}
	if fields := strings.Fields(domains); len(fields) > 0 {
		content += "search " + strings.Join(fields, " ") + "\n"
	}
	return content
}
