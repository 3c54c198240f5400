package plan

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"

	"sdme/lib/app"
	"sdme/sdme-kube/internal/manifest"
)

// port reads a port number, or the name of a port of one of the given containers.
func (p *planner) port(at manifest.Where, spelled string, containers ...manifest.Container) int {
	if n, err := strconv.ParseUint(spelled, 10, 16); err == nil && n > 0 {
		return int(n)
	}
	for _, c := range containers {
		for _, port := range c.Ports {
			if port.Name == spelled && spelled != "" {
				return port.ContainerPort
			}
		}
	}
	p.fail(at, "%q is neither a port from 1 to 65535 nor the name of one that is declared", spelled)
	return 0
}

func (p *planner) check(c manifest.Container, check manifest.Check) (action app.Action) {
	if check.Exec != nil {
		if action.Exec = check.Exec.Command; len(action.Exec) == 0 {
			p.fail(check.Exec.Where, "the command is missing")
		}
	}
	if get := check.HTTPGet; get != nil {
		action.HTTP = &app.HTTP{
			Address: app.Address{Host: get.Host, Port: p.port(get.Field("port"), get.Port, c)},
			Scheme:  strings.ToLower(cmp.Or(get.Scheme, "HTTP")), Path: "/" + strings.TrimPrefix(get.Path, "/"),
		}
		if _, err := url.ParseRequestURI(action.HTTP.Path); err != nil {
			p.fail(get.Field("path"), "%q is not a URL's path", get.Path)
		}
		for _, header := range get.HTTPHeaders {
			action.HTTP.Headers = append(action.HTTP.Headers, [2]string{header.Name, header.Value})
		}
	}
	return action
}

func (p *planner) hook(c manifest.Container, from *manifest.Hook) *app.Action {
	if from == nil {
		return nil
	} else if count(from.Exec != nil, from.HTTPGet != nil, from.Sleep != nil) != 1 {
		p.fail(from.Where, "give one of exec, httpGet and sleep")
	}
	action := p.check(c, from.Check)
	if from.Sleep != nil {
		action.Sleep = seconds(from.Sleep.Seconds)
	}
	return &action
}

func (p *planner) probe(c manifest.Container, from *manifest.Probe) *app.Probe {
	if from == nil {
		return nil
	} else if count(from.Exec != nil, from.HTTPGet != nil, from.TCPSocket != nil, from.GRPC != nil) != 1 {
		p.fail(from.Where, "give one of exec, httpGet, tcpSocket and grpc")
	} else if from.SuccessThreshold > 1 && from != c.ReadinessProbe {
		p.fail(from.Field("successThreshold"), "only a readinessProbe may have more than 1")
	}
	probe := &app.Probe{
		Action: p.check(c, from.Check), Delay: seconds(from.InitialDelaySeconds),
		Grace:  seconds(from.TerminationGracePeriodSeconds),
		Period: seconds(cmp.Or(from.PeriodSeconds, 10)), Timeout: seconds(cmp.Or(from.TimeoutSeconds, 1)),
		Successes: cmp.Or(from.SuccessThreshold, 1), Failures: cmp.Or(from.FailureThreshold, 3),
	}
	// As in the kubelet, a probe sees only the values that are written out in env.
	static := &environment{values: map[string]string{}}
	for _, v := range c.Env {
		static.values[v.Name] = v.Value
	}
	probe.Exec = static.expandAll(probe.Exec)
	if tcp := from.TCPSocket; tcp != nil {
		probe.TCP = &app.Address{Host: tcp.Host, Port: p.port(tcp.Field("port"), tcp.Port, c)}
	}
	if grpc := from.GRPC; grpc != nil {
		probe.GRPC = &app.Address{Port: p.port(grpc.Field("port"), grpc.Port, c), Service: grpc.Service}
	}
	return probe
}
