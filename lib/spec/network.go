package spec

import (
	"errors"
	"slices"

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

// HasLink reports whether nspawn gives the container a network interface besides its loopback.
func (n *Network) HasLink() bool { return n.Veth || n.Bridge != "" || n.Zone != "" }

func (n *Network) NeedsNetworkd() bool { return n.HasLink() && n.Bridge == "" }

// normalize checks the network, and adds what its parts imply.
func (n *Network) normalize() (err error) {
	switch {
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
