// Package plan turns the pods of a manifest into containers. It changes nothing itself.
package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/imagestore"
	"sdme/lib/name"
	"sdme/lib/network"
	"sdme/lib/size"
	"sdme/lib/spec"
	"sdme/sdme-kube/internal/manifest"
)

// World is what a plan needs to know from outside its manifest.
type World struct {
	// Template has the settings that the flags give every pod. Complete adds the settings that follow
	// from them.
	Template spec.Spec
	Complete func(*spec.Spec) error
	// Zone is the zone for pods that have to find each other by name.
	Zone, Node string
	Data       func(kind, name string) (map[string][]byte, error)
	Image      func(reference, policy string, logins []string) (imagestore.Image, error)
	ClaimDir   func(name string) string
	// ImageDir is the directory with the files of an image that has been pulled.
	ImageDir func(id string) string
}

// Pod is a container to make.
type Pod struct {
	Spec spec.Spec
	// Optional are ports to publish if they are free.
	Optional []network.Port
	// Claims are the claims that the pod needs. HostPaths have to be checked or created.
	Claims    []string
	HostPaths []HostPath
}

// notPulled stands for the ID of an image in a plan that is made without pulling.
const notPulled = "not-pulled"

// planner plans one Pod. It keeps only the first error.
type planner struct {
	Pod
	World
	m      *manifest.Manifest
	source *manifest.Pod
	mounts map[string]app.Mount // by volume
	extra  []string             // capabilities that its apps add
	// ownVariables has, for each app, the names of the variables that the manifest sets.
	ownVariables map[string][]string
	err          error
}

func (p *planner) fail(at manifest.Where, format string, args ...any) {
	if p.err == nil {
		p.err = at.Errorf(format, args...)
	}
}

// Pods plans every pod.
func Pods(m *manifest.Manifest, world World) (pods []*Pod, err error) {
	checkServices(m)
	for _, source := range m.Pods {
		p := &planner{World: world, m: m, source: source, mounts: map[string]app.Mount{},
			ownVariables: map[string][]string{}}
		if p.plan(); p.err != nil {
			return nil, p.err
		}
		pods = append(pods, &p.Pod)
	}
	return pods, nil
}

func (p *planner) containers() []manifest.Container {
	return slices.Concat(p.source.Spec.InitContainers, p.source.Spec.Containers)
}

func (p *planner) plan() {
	settings, from := &p.Spec, p.source.Spec
	*settings = p.Template
	settings.Name, settings.Kube, settings.Ports = p.source.Name, true, slices.Clone(settings.Ports)
	settings.Userns = settings.Userns || from.HostUsers != nil && !*from.HostUsers
	if from.Hostname != "" && name.Check("host", from.Hostname) != nil {
		p.fail(from.Field("hostname"), "%q is not a hostname", from.Hostname)
	} else if from.Hostname != "" {
		settings.Workload.Hosts = append(settings.Workload.Hosts, "127.0.1.1\t"+from.Hostname)
	}
	for _, alias := range from.HostAliases {
		if _, err := netip.ParseAddr(alias.IP); err != nil || strings.Contains(alias.IP, "%") {
			p.fail(alias.Field("ip"), "%q is not an address", alias.IP)
		} else if slices.ContainsFunc(alias.Hostnames, func(n string) bool { return manifest.CheckName(n) != nil }) {
			p.fail(alias.Field("hostnames"), "these are not all hostnames")
		}
		settings.Workload.Hosts = append(settings.Workload.Hosts, alias.IP+"\t"+strings.Join(alias.Hostnames, " "))
	}
	p.volumes()
	var earlier []string
	for i, c := range p.containers() {
		a := p.app(c, i < len(from.InitContainers))
		if a.After = slices.Clone(earlier); a.Role != "" {
			earlier = append(earlier, a.Name)
		}
		settings.Workload.Apps, settings.KubeApps = append(settings.Workload.Apps, a), append(settings.KubeApps, a.Name)
		settings.HasProbes = settings.HasProbes || a.HasProbes()
		// The containers stop together, and then each sidecar in turn.
		if a.Role == app.Sidecar || i == len(from.InitContainers) {
			settings.Grace += int(a.Grace.Seconds())
		}
	}
	p.network()
	p.namespaces()
	p.job()
	slices.Sort(settings.KubeUses)
	if settings.KubeUses = slices.Compact(settings.KubeUses); p.err != nil {
		return
	}
	if p.err = p.Complete(settings); p.err != nil {
		return
	}
	settings.AddCaps = slices.Concat(settings.AddCaps, caps.Without(p.extra, settings.DropCaps))
	if p.err = settings.Validate(); p.err == nil {
		hashed := *settings
		hashed.Hardened = false // release 0.1.0 had --hardened without this field
		settings.KubeHash, p.err = fingerprint(hashed, p.Optional)
		p.addDefaults()
	}
}

func (p *planner) image(c manifest.Container) imagestore.Image {
	var logins []string
	for _, secret := range p.source.Spec.ImagePullSecrets {
		secret.Optional = true // as in Kubernetes, the pull is tried without it
		if login, ok := p.data(manifest.Secret, secret)[".dockerconfigjson"]; ok {
			logins = append(logins, string(login))
		} else {
			p.m.Warnf(secret.Where, "there is no secret %s with the key .dockerconfigjson", secret.Name)
		}
	}
	if c.Image == "" {
		p.fail(c.Where, "it has no image")
	}
	if p.err != nil {
		return imagestore.Image{}
	}
	img, err := p.Image(c.Image, c.ImagePullPolicy, logins)
	if err != nil {
		p.fail(c.Field("image"), "%w", err)
	}
	return img
}

func (p *planner) app(c manifest.Container, isInit bool) app.App {
	if name.Check("container", c.Name) != nil {
		p.fail(c.Field("name"), "%q is not a name: use letters, digits and inner hyphens", c.Name)
	} else if slices.Contains(p.Spec.KubeApps, c.Name) {
		p.fail(c.Field("name"), "two containers are named %s", c.Name)
	}
	img, from := p.image(c), p.source.Spec
	p.Spec.KubeImages = append(p.Spec.KubeImages, cmp.Or(img.ID, notPulled))
	env := p.environment(c)
	if len(c.Command) > 0 {
		img.Entrypoint, img.Cmd = env.expandAll(c.Command), nil
	}
	if len(c.Args) > 0 {
		img.Cmd = env.expandAll(c.Args)
	}
	a := img.App(c.Name, c.Image)
	if len(a.Argv) == 0 && img.ID != "" {
		p.fail(c.Where, "neither it nor its image has a command")
	}
	p.ownVariables[c.Name] = slices.Collect(maps.Keys(env.values))
	a.Env, a.Secret, a.Hostname = app.Merge(a.Env, env.list), env.secret, from.Hostname
	if c.WorkingDir != "" {
		a.Dir = path.Join("/", c.WorkingDir)
	}
	declared := a.Volumes
	a.Ports, a.Volumes = nil, nil
	p.mount(&a, c, env)
	// An image may count on the directories of its volumes, with or without a mount there.
	a.Volumes = append(a.Volumes, slices.DeleteFunc(declared, func(dir string) bool {
		return slices.Contains(a.Volumes, dir)
	})...)
	p.confine(&a, c)
	p.limit(&a, c)

	a.Restart = map[string]string{"": "always", "Always": "always", "OnFailure": "on-failure",
		"Never": "no"}[cmp.Or(c.RestartPolicy, from.RestartPolicy)]
	switch {
	case isInit && c.RestartPolicy == "Always":
		a.Role, a.Restart = app.Sidecar, "always"
	case isInit:
		a.Role, a.Restart = app.Init, strings.Replace(a.Restart, "always", "on-failure", 1)
	}
	a.Grace, a.Hasty = 30*time.Second, false
	if from.TerminationGracePeriodSeconds != nil {
		a.Grace = seconds(*from.TerminationGracePeriodSeconds)
	}
	a.StopSignal = cmp.Or(c.Lifecycle.StopSignal, a.StopSignal)
	if _, err := app.ParseSignal(a.StopSignal); err != nil {
		p.fail(c.Field("lifecycle"), "%w", err)
	}
	a.PostStart, a.PreStop = p.hook(c, c.Lifecycle.PostStart), p.hook(c, c.Lifecycle.PreStop)
	a.Startup, a.Liveness, a.Readiness = p.probe(c, c.StartupProbe), p.probe(c, c.LivenessProbe),
		p.probe(c, c.ReadinessProbe)
	if a.Role == app.Init && (a.HasProbes() || a.PostStart != nil || a.PreStop != nil) {
		p.fail(c.Where, "an init container has no probes or hooks, unless its restartPolicy is Always")
	}
	return a
}

func seconds(n int) time.Duration { return time.Duration(n) * time.Second }

func (p *planner) limit(a *app.App, c manifest.Container) {
	limits, requests := c.Resources.Limits, c.Resources.Requests
	a.Memory, a.MemoryLow, a.MilliCPUs = size.Bytes(limits.Memory.Whole()), size.Bytes(requests.Memory.Whole()),
		int(limits.CPU)
	if a.Memory != 0 && a.Memory < 8*size.MiB {
		p.fail(limits.Field("memory"), "%d bytes are too few to start in; a megabyte is M or Mi, and m is a thousandth",
			a.Memory)
	}
	if limits.Memory != 0 && requests.Memory > limits.Memory || limits.CPU != 0 && requests.CPU > limits.CPU {
		p.fail(requests.Where, "it requests more than its limit")
	}
	if limits.Storage != 0 {
		p.m.Warnf(limits.Field("ephemeral-storage"), "ignored; --disk limits the whole pod")
	}
	if request := cmp.Or(requests.CPU, limits.CPU); request != 0 {
		a.CPUWeight = int(min(max(request/10, 1), 10000)) // one CPU has the usual weight
	}
}
