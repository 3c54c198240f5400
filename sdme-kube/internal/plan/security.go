package plan

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/spec"
	"sdme/sdme-kube/internal/manifest"
)

// confine applies a container's securityContext, and the pod's for the fields that it leaves unset.
func (p *planner) confine(a *app.App, c manifest.Container) {
	own, pod := c.SecurityContext, p.source.Spec.SecurityContext
	user, group, _ := strings.Cut(a.User, ":")
	if id := cmp.Or(own.RunAsUser, pod.RunAsUser); id != nil {
		user, group = strconv.Itoa(*id), ""
	}
	if id := cmp.Or(own.RunAsGroup, pod.RunAsGroup); id != nil {
		group = strconv.Itoa(*id)
	}
	a.User, a.Groups = strings.TrimSuffix(user+":"+group, ":"), slices.Clone(pod.SupplementalGroups)
	if a.OnlyTheseGroups = pod.SupplementalGroupsPolicy == "Strict"; pod.FSGroup != nil {
		a.Groups = append(a.Groups, *pod.FSGroup)
	}
	a.NeverRoot = *cmp.Or(own.RunAsNonRoot, pod.RunAsNonRoot, new(false))
	if pulled := p.Spec.KubeImages[len(p.Spec.KubeImages)-1] != notPulled; a.NeverRoot &&
		(user == "0" || user == "root" || user == "" && pulled) {
		p.fail(c.Where, "runAsNonRoot is set, and it would run as root; give runAsUser")
	}
	a.ReadOnly, a.NoNewPrivileges = own.ReadOnlyRootFilesystem, !*cmp.Or(own.AllowPrivilegeEscalation, new(true))

	add, drop := p.capabilities(own.Capabilities.Field("add"), own.Capabilities.Add),
		p.capabilities(own.Capabilities.Field("drop"), own.Capabilities.Drop)
	if len(drop) >= len(caps.All()) { // what is added by name survives the drop of ALL
		a.Capabilities, drop = nil, nil
	}
	a.Capabilities = caps.Without(append(a.Capabilities, caps.Without(add, a.Capabilities)...), drop)
	p.extra = append(p.extra, caps.Without(add, drop, caps.Minimal())...)
	if own.Privileged {
		a.Capabilities, a.NoSeccomp = caps.All(), true
		p.m.Warnf(own.Field("privileged"),
			"it gets all the capabilities that the pod's container has, but not the host's devices")
	}
	a.Dropped = caps.Without(caps.All(), a.Capabilities)

	if profile := cmp.Or(own.SeccompProfile, pod.SeccompProfile); profile != nil && profile.Type == "Localhost" {
		p.fail(profile.Field("type"),
			"sdme cannot load a seccomp profile, and will not run the pod without it; use RuntimeDefault and "+
				"--system-call-filter")
	} else if profile != nil {
		a.NoSeccomp = profile.Type == "Unconfined"
	}
	profile := cmp.Or(own.AppArmorProfile, p.annotatedProfile(c), pod.AppArmorProfile,
		&manifest.Profile{Type: "Unconfined"})
	a.AppArmorProfile = map[string]string{"RuntimeDefault": spec.DefaultProfile,
		"Localhost": profile.LocalhostProfile}[profile.Type]
	if a.AppArmorProfile == "" && profile.Type != "Unconfined" {
		p.fail(profile.Where, "give the type RuntimeDefault or Unconfined, or Localhost with a localhostProfile")
	}
}

// annotatedProfile reads the older way to name an AppArmor profile.
func (p *planner) annotatedProfile(c manifest.Container) *manifest.Profile {
	value, ok := p.source.Metadata.Annotations["container.apparmor.security.beta.kubernetes.io/"+c.Name]
	if !ok {
		return nil
	}
	kind, local, _ := strings.Cut(value, "/")
	return &manifest.Profile{
		Where: p.source.Metadata.Field("annotations"), LocalhostProfile: local,
		Type: map[string]string{"runtime": "RuntimeDefault", "localhost": "Localhost",
			"unconfined": "Unconfined"}[kind],
	}
}

func (p *planner) capabilities(at manifest.Where, names []string) (list []string) {
	for _, n := range names {
		if strings.EqualFold(n, "ALL") {
			return caps.All()
		}
		full, err := caps.Name(n)
		if err != nil {
			p.fail(at, "%w", err)
		}
		list = append(list, full)
	}
	return list
}
