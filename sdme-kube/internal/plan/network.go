package plan

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/network"
	"sdme/sdme-kube/internal/manifest"
)

func selects(service manifest.Service, pod *manifest.Pod) bool {
	for key, value := range service.Spec.Selector {
		if has, ok := pod.Metadata.Labels[key]; !ok || has != value {
			return false
		}
	}
	return len(service.Spec.Selector) > 0 && cmp.Or(service.Metadata.Namespace, "default") == pod.Metadata.Namespace
}

// behind returns the pod that a Service leads to, which is the first one that it selects.
func behind(m *manifest.Manifest, service manifest.Service) *manifest.Pod {
	if i := slices.IndexFunc(m.Pods, func(pod *manifest.Pod) bool { return selects(service, pod) }); i >= 0 {
		return m.Pods[i]
	}
	return nil
}

func checkServices(m *manifest.Manifest) {
	for _, service := range m.Services {
		switch pod := behind(m, service); {
		case pod == nil:
			m.Warnf(service.Where, "the Service %s selects no pod of this manifest, so its name does not resolve",
				service.Metadata.Name)
		case pod.Spec.HostNetwork:
			m.Warnf(service.Where, "%s is on the host's network, so the Service %s does not resolve", pod.Name,
				service.Metadata.Name)
		case slices.ContainsFunc(m.Pods,
			func(other *manifest.Pod) bool { return other != pod && selects(service, other) }):
			m.Warnf(service.Where, "the Service %s selects several pods, and leads to %s alone", service.Metadata.Name,
				pod.Name)
		}
	}
}

func (p *planner) newPort(at manifest.Where, address, protocol string, host, inner int) network.Port {
	port := network.Port{
		Protocol: strings.ToLower(cmp.Or(protocol, "TCP")), Host: uint16(host), Container: uint16(inner),
	}
	if min(host, inner) < 1 || max(host, inner) > 65535 {
		p.fail(at, "a port is from 1 to 65535")
	}
	if ip, err := netip.ParseAddr(address); err != nil && address != "" {
		p.fail(at.Field("hostIP"), "%q is not an address", address)
	} else if !ip.IsUnspecified() {
		port.Address = ip
	}
	return port
}

func (p *planner) publish(at manifest.Where, port network.Port) {
	if slices.ContainsFunc(p.Spec.Ports, port.Clashes) {
		p.fail(at, "the host's port %d is published twice", port.Host)
	}
	p.Spec.Ports = append(p.Spec.Ports, port)
}

func (p *planner) network() {
	settings, from := &p.Spec, p.source.Spec
	chosen := !settings.SharesHostNetwork()
	shared := from.HostNetwork && !chosen
	switch {
	case from.HostNetwork && chosen:
		p.m.Warnf(from.Field("hostNetwork"), "ignored, since the flags give the pod a network")
	case !chosen && !shared && len(p.m.Pods) > 1 && len(p.m.Services) > 0:
		settings.Zone = p.Zone
	case !chosen && !shared:
		settings.Veth = true
	}
	var declared []network.Port
	for i, c := range p.containers() {
		for _, port := range c.Ports {
			if port.Protocol == "SCTP" {
				p.m.Warnf(port.Where, "sdme does not publish SCTP")
				continue
			}
			own := p.newPort(port.Where, "127.0.0.1", port.Protocol, port.ContainerPort, port.ContainerPort)
			declared, settings.Workload.Apps[i].Ports = append(declared, own),
				append(settings.Workload.Apps[i].Ports, fmt.Sprint(own.Container, "/", own.Protocol))
			if shared && port.HostPort != 0 && port.HostPort != port.ContainerPort {
				p.fail(port.Field("hostPort"), "on the host's network, this has to be the containerPort")
			} else if !shared && port.HostPort != 0 {
				p.publish(port.Where, p.newPort(port.Where, port.HostIP, port.Protocol, port.HostPort,
					port.ContainerPort))
			}
		}
	}
	if p.source.Cron != nil { // its runs may overlap, so none can have a port of the host
		declared, settings.Ports = nil, nil
	}
	if shared {
		return
	}
	for _, service := range p.m.Services {
		if pod := behind(p.m, service); pod == p.source {
			p.serve(service, declared)
		} else if pod != nil && settings.HasGateway() {
			p.m.Warnf(service.Where, "with --allow each pod has its own network, so %s cannot reach the Service %s",
				settings.Name, service.Metadata.Name)
		} else if pod != nil && !pod.Spec.HostNetwork && settings.Zone != "" {
			for i := range settings.Workload.Apps {
				settings.Workload.Apps[i].Peers = append(settings.Workload.Apps[i].Peers,
					strings.ToLower(service.Metadata.Name))
			}
		}
	}
	for _, port := range declared {
		taken := func(other network.Port) bool {
			return other.Clashes(port) || other.Protocol == port.Protocol && other.Container == port.Container
		}
		if (settings.HasLink() || settings.HasGateway()) && !slices.ContainsFunc(settings.Ports, taken) &&
			!slices.ContainsFunc(p.Optional, taken) {
			p.Optional = append(p.Optional, port)
		}
	}
}

// serve gives the pod a Service's names and ports.
func (p *planner) serve(service manifest.Service, declared []network.Port) {
	settings, short := &p.Spec, []string{service.Metadata.Name}
	if p.source.Subdomain == service.Metadata.Name {
		short = append(short, p.source.Spec.Hostname+"."+service.Metadata.Name)
	}
	namespace := p.source.Metadata.Namespace
	if manifest.CheckName(namespace) != nil {
		p.fail(service.Metadata.Field("namespace"), "%q is not a name", namespace)
	}
	var names []string
	for _, n := range short {
		names = append(names, strings.Fields(strings.ToLower(fmt.Sprintf("%s %[1]s.%s %[1]s.%[2]s.svc "+
			"%[1]s.%[2]s.svc.cluster.local", n, namespace)))...)
	}
	if settings.Zone != "" {
		settings.Aliases = append(settings.Aliases, names...)
	} else {
		settings.Workload.Hosts = append(settings.Workload.Hosts, "127.0.0.1\t"+strings.Join(names, " "))
	}
	first := &settings.Workload.Apps[len(p.source.Spec.InitContainers)]
	for _, port := range service.Spec.Ports {
		_, notNumber := strconv.Atoi(cmp.Or(port.TargetPort, "0"))
		if port.Protocol == "SCTP" || notNumber != nil && !p.declares(port.TargetPort) {
			p.m.Warnf(port.Where, "the pod has no TCP or UDP port %s, so this is skipped", port.TargetPort)
			continue
		}
		target := p.port(port.Field("targetPort"),
			cmp.Or(strings.TrimPrefix(port.TargetPort, "0"), strconv.Itoa(port.Port)), p.containers()...)
		switch relay := p.newPort(port.Where, "", port.Protocol, port.Port, target); {
		case relay.Host == relay.Container, slices.Contains(first.Relays, relay):
		case slices.ContainsFunc(slices.Concat(declared, first.Relays), relay.Clashes):
			p.m.Warnf(port.Where, "the pod has a port %d of its own, so that does not lead to %d", port.Port, target)
		default:
			first.Relays = append(first.Relays, relay)
		}
		if port.NodePort == 0 && (service.Spec.Type == "NodePort" || service.Spec.Type == "LoadBalancer") {
			port.NodePort = 30000 + int(crc32.ChecksumIEEE(fmt.Append(nil, service.Metadata.Name, port.Port))%2768)
			p.m.Warnf(port.Where, "it has no nodePort, so it gets %d", port.NodePort)
		}
		if port.NodePort != 0 {
			p.publish(port.Where, p.newPort(port.Where, "", port.Protocol, port.NodePort, target))
		}
	}
}

// declares reports whether one of the pod's containers has a port of this name.
func (p *planner) declares(name string) bool {
	return slices.ContainsFunc(p.containers(), func(c manifest.Container) bool {
		return slices.ContainsFunc(c.Ports, func(port manifest.Port) bool { return port.Name == name })
	})
}
