package spec

import (
	"errors"
	"net/netip"
	"slices"

	"sdme/lib/allow"
	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/network"
	"sdme/lib/state"
	"sdme/lib/text"
)

// Network is how a container is connected. The zero value shares the host's network.
type Network struct {
	Private, Veth     bool
	Bridge, Zone, Pod string
	Ports             []network.Port
	// Allow, if it is not empty, gives the container a gateway with these rules as its only way out.
	Allow []string
	// Proxies are addresses of the host's loopback that the container also has on its own, as far as
	// the rules allow.
	Proxies []netip.AddrPort
}

func (n *Network) fields() []state.Field {
	return []state.Field{
		state.Bool("PRIVATE_NETWORK", &n.Private),
		state.Bool("NETWORK_VETH", &n.Veth),
		state.String("NETWORK_BRIDGE", &n.Bridge),
		state.String("NETWORK_ZONE", &n.Zone),
		state.String("POD", &n.Pod),
		state.Values("PORTS", ',', &n.Ports, network.ParsePort, network.Port.String),
		state.Strings("ALLOW", ',', &n.Allow).Required(),
		state.Values("PROXIES", ',', &n.Proxies, netip.ParseAddrPort, netip.AddrPort.String),
	}
}

// HasGateway reports whether the container's traffic is filtered.
func (n *Network) HasGateway() bool { return len(n.Allow) > 0 }

// SharesHostNetwork reports whether nothing gives the container another network than the host's.
func (n *Network) SharesHostNetwork() bool {
	return !n.Private && !n.HasLink() && !n.HasGateway() && n.Pod == ""
}

// Rules returns the rules of a normalized Spec.
func (n *Network) Rules() allow.List {
	rules, _ := allow.ParseList(n.Allow) // if they were not valid, none would be allowed
	return rules
}

var errOtherNetwork = errors.New("--allow and --sandbox make a gateway the only way out, so they do not go " +
	"with a veth, zone, bridge or pod")

// HasLink reports whether nspawn gives the container a network interface besides its loopback.
func (n *Network) HasLink() bool { return n.Veth || n.Bridge != "" || n.Zone != "" }

func (n *Network) NeedsNetworkd() bool { return n.HasLink() && n.Bridge == "" }

// normalize checks the network, and adds what its parts imply.
func (n *Network) normalize() (err error) {
	switch {
	case n.HasGateway() && (n.HasLink() || n.Pod != ""):
		return errOtherNetwork
	case n.HasGateway():
		n.Allow, err = allow.Normalize(n.Allow)
		n.Private = true
	case n.Bridge != "" && n.Zone != "":
		return errors.New("a container is on a bridge or in a zone, not both")
	case n.Pod != "" && n.HasLink():
		return fault.Errorf("a container in a pod has the pod's interfaces, and none of its own").
			Hint("connect the pod: sdme pod net attach %s veth", n.Pod)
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

// TranslatedPorts returns the ports that nspawn also forwards with NAT rules, which preserve the
// client's address. NAT cannot serve 127.0.0.1, a single address, or the user's own bridge.
func (n *Network) TranslatedPorts() []network.Port {
	return slices.DeleteFunc(slices.Clone(n.Ports), func(p network.Port) bool {
		return p.Address.IsValid() || !n.NeedsNetworkd()
	})
}

// PodNames returns the pods that the container and its app are in.
func (s *Spec) PodNames() []string {
	return slices.Compact(append(text.List(s.Pod), text.List(s.AppPod)...))
}

// AppLeavesPod reports whether the app is in a pod that its container is not in.
func (s *Spec) AppLeavesPod() bool { return s.AppPod != "" && s.AppPod != s.Pod }
