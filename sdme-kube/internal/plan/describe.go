package plan

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"sdme/lib/app"
	"sdme/lib/text"
)

// Describe writes what the pod would be, with no value of a secret.
func (p *Pod) Describe(w io.Writer) {
	line := func(indent int, label, format string, args ...any) {
		fmt.Fprintf(w, "%*s%s %s\n", 2*indent, "", label, text.Printable(fmt.Sprintf(format, args...)))
	}
	s := p.Spec
	line(1, "base", "%s", cmp.Or(s.Rootfs, "a clone of the host"))
	switch {
	case s.Zone+s.Pod+s.Bridge != "":
		line(1, "network", "%s", strings.Join(append([]string{s.Zone + s.Pod + s.Bridge}, s.Aliases...), " "))
	case s.HasGateway():
		line(1, "network", "its own, which reaches %s", strings.Join(s.Allow, ", "))
	case s.Private:
		line(1, "network", "its own")
	default:
		line(1, "network", "the host's")
	}
	for _, event := range s.Schedule {
		line(1, "schedule", "%s", event)
	}
	if s.Suspended {
		line(1, "suspended,", "so it is not started")
	}
	for _, port := range s.Ports {
		line(1, "port", "%s", port)
	}
	for _, port := range p.Optional {
		line(1, "port", "%s, if it is free", port)
	}
	for _, bind := range s.Binds {
		line(1, "bind", "%s", bind)
	}
	for _, hosts := range s.Workload.Hosts {
		line(1, "hosts", "%s", strings.ReplaceAll(hosts, "\t", " "))
	}
	for _, a := range s.Workload.Apps {
		line(1, cmp.Or(string(a.Role), "app"), "%s from %s, restart %s, grace %v", a.Name, a.Image, a.Restart, a.Grace)
		if argv := a.PublicArgv(); len(argv) > 0 {
			line(2, "runs", "%q in %s", argv, a.Dir)
		}
		if a.User != "" {
			line(2, "user", "%s", a.User)
		}
		for _, variable := range a.PublicEnv() {
			line(2, "env", "%q", variable)
		}
		for _, m := range a.Mounts {
			line(2, "mount", "%s at %s%s", strings.TrimSuffix(m.Source[strings.LastIndex(m.Source,
				"/")+1:]+"/"+m.SubPath, "/"), m.Target, map[bool]string{true: ", read-only"}[m.ReadOnly])
		}
		if a.Memory != 0 || a.MilliCPUs != 0 {
			line(2, "limits", "memory %d, cpu %dm", a.Memory, a.MilliCPUs)
		}
		for i, probe := range []*app.Probe{a.Startup, a.Liveness, a.Readiness} {
			if probe != nil {
				line(2, [...]string{"startup", "liveness", "readiness"}[i], "%s, after %v, every %v", probe.Action,
					probe.Delay, probe.Period)
			}
		}
	}
}
