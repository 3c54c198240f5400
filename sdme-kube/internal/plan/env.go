package plan

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/text"
	"sdme/sdme-kube/internal/manifest"
	"sdme/sdme-kube/internal/store"
)

// environment is the variables that a manifest gives a container.
type environment struct {
	list   []string
	values map[string]string
	// services are the variables for the manifest's Services, which are only referred to here.
	services []string
	// secret names the variables whose value is a secret, or contains one.
	secret []string
}

// maxValue is the longest variable or argument that Linux accepts.
const maxValue = 128 << 10

// expand replaces each $(NAME) that is known, and $$ with $. It reports whether a secret went in.
func (e *environment) expand(s string) (expanded string, secret bool) {
	var out strings.Builder
	for out.Len() <= maxValue {
		before, after, found := strings.Cut(s, "$")
		if out.WriteString(before); !found {
			break
		}
		key, rest, closed := strings.Cut(strings.TrimPrefix(after, "("), ")")
		value, known := e.values[key]
		if !known {
			value, known = app.Lookup(e.services, key)
		}
		switch reference := closed && strings.HasPrefix(after, "("); {
		case reference && known:
			s, secret = rest, secret || slices.Contains(e.secret, key)
		case reference:
			s, value = rest, "$("+key+")"
		default:
			s, value = strings.TrimPrefix(after, "$"), "$"
		}
		out.WriteString(value)
	}
	return out.String(), secret
}

func (e *environment) expandAll(words []string) (out []string) {
	for _, word := range words {
		word, _ = e.expand(word)
		out = append(out, word)
	}
	return out
}

func (p *planner) environment(c manifest.Container) *environment {
	e := &environment{values: map[string]string{}, services: p.serviceVariables()}
	set := func(at manifest.Where, key, value string, secret bool) {
		if key == "" || strings.ContainsAny(key, "=\x00") {
			p.fail(at, "%q is not a variable's name", key)
		} else if !utf8.ValidString(value) || strings.Contains(strings.NewReplacer(app.PodIP, "", app.HostIP,
			"").Replace(value), "\x00") ||
			len(key)+len(value)+2 > maxValue {
			p.fail(at, "the value of %s is not text of at most 128 KiB; mount it as a volume", key)
		}
		if e.list, e.values[key] = append(e.list, key+"="+value), value; secret {
			e.secret = append(e.secret, key)
		}
	}
	for _, from := range c.EnvFrom {
		kind, ref := manifest.ConfigMap, from.ConfigMapRef
		if from.SecretRef != nil {
			kind, ref = manifest.Secret, from.SecretRef
		}
		if count(from.ConfigMapRef != nil, from.SecretRef != nil) != 1 {
			p.fail(from.Where, "give either configMapRef or secretRef")
			continue
		}
		values := p.data(kind, *ref)
		for _, key := range slices.Sorted(maps.Keys(values)) {
			set(from.Where, from.Prefix+key, string(values[key]), kind == manifest.Secret)
		}
	}
	for _, v := range c.Env {
		from := v.ValueFrom
		switch {
		case from == nil:
			value, secret := e.expand(v.Value)
			set(v.Where, v.Name, value, secret)
		case v.Value != "" || count(from.SecretKeyRef != nil, from.ConfigMapKeyRef != nil, from.FieldRef != nil,
			from.ResourceFieldRef != nil) != 1:
			p.fail(v.Where, "give either value, or one source in valueFrom")
		case from.SecretKeyRef != nil:
			if value, ok := p.key(manifest.Secret, from.SecretKeyRef.Reference, from.SecretKeyRef.Key); ok {
				set(v.Where, v.Name, string(value), true)
			}
		case from.ConfigMapKeyRef != nil:
			if value, ok := p.key(manifest.ConfigMap, from.ConfigMapKeyRef.Reference, from.ConfigMapKeyRef.Key); ok {
				set(v.Where, v.Name, string(value), false)
			}
		default:
			set(v.Where, v.Name, p.downward(from.Downward, c), false)
		}
	}
	return e
}

func count(conditions ...bool) int {
	return len(slices.DeleteFunc(conditions, func(holds bool) bool { return !holds }))
}

// data finds a secret or a config map, in the manifest or else in the store. It returns nil if that is
// missing, or cannot be read in a dry run.
func (p *planner) data(kind string, ref manifest.Reference) map[string][]byte {
	if err := manifest.CheckName(ref.Name); err != nil {
		p.fail(ref.Where, "%w", err)
	}
	p.Spec.KubeUses = append(p.Spec.KubeUses, kind+"/"+ref.Name)
	for _, d := range p.m.Data {
		if d.Kind == kind && d.Name == ref.Name {
			return d.Values
		}
	}
	values, err := p.Data(kind, ref.Name)
	if err != nil && (!ref.Optional || !errors.Is(err, store.ErrNotFound)) {
		p.fail(ref.Where, "%w", err)
	}
	return values
}

func (p *planner) key(kind string, ref manifest.Reference, key string) ([]byte, bool) {
	values := p.data(kind, ref)
	value, ok := values[key]
	if !ok && values != nil && !ref.Optional {
		p.fail(ref.Where, "the %s %s has no key %q; it has %s", kind, ref.Name, key,
			cmp.Or(text.And(slices.Sorted(maps.Keys(values))), "none"))
	}
	return value, ok
}

// downward answers a fieldRef or a resourceFieldRef.
func (p *planner) downward(d manifest.Downward, c manifest.Container) string {
	if ref := d.ResourceFieldRef; ref != nil {
		if i := slices.IndexFunc(p.containers(),
			func(c manifest.Container) bool { return c.Name == ref.ContainerName }); i >= 0 {
			c = p.containers()[i]
		} else if ref.ContainerName != "" || c.Name == "" {
			p.fail(ref.Field("containerName"), "the pod has no container named %q", ref.ContainerName)
		}
		var node unix.Sysinfo_t
		_ = unix.Sysinfo(&node) // it cannot fail
		limits, requests := c.Resources.Limits, c.Resources.Requests
		amount := map[string]manifest.Quantity{
			"limits.cpu": cmp.Or(limits.CPU, manifest.Quantity(1000*runtime.NumCPU())),
			"limits.memory": cmp.Or(limits.Memory,
				manifest.Quantity(1000*node.Totalram*uint64(node.Unit))),
			"limits.ephemeral-storage":   cmp.Or(limits.Storage, p.diskSize()),
			"requests.ephemeral-storage": cmp.Or(requests.Storage, limits.Storage),
			"requests.cpu":               cmp.Or(requests.CPU, limits.CPU),
			"requests.memory":            cmp.Or(requests.Memory, limits.Memory),
		}[ref.Resource]
		divisor := cmp.Or(ref.Divisor, 1000)
		return fmt.Sprint((amount + divisor - 1) / divisor)
	}
	meta, field := p.source.Metadata, d.FieldRef.FieldPath
	for prefix, values := range map[string]map[string]string{"metadata.labels": meta.Labels,
		"metadata.annotations": meta.Annotations} {
		if key, ok := strings.CutPrefix(field, prefix+"['"); ok && strings.HasSuffix(key, "']") {
			return values[strings.TrimSuffix(key, "']")]
		} else if field == prefix {
			var lines []string
			for _, key := range slices.Sorted(maps.Keys(values)) {
				lines = append(lines, fmt.Sprintf("%s=%q", key, values[key]))
			}
			return strings.Join(lines, "\n")
		}
	}
	id := sha256.Sum256([]byte(meta.Name))
	known := map[string]string{
		"metadata.name": meta.Name, "metadata.namespace": meta.Namespace,
		"metadata.uid": cmp.Or(meta.UID, fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10],
			id[10:16])),
		"spec.nodeName":           p.Node,
		"spec.serviceAccountName": cmp.Or(p.source.Spec.ServiceAccountName, p.source.Spec.ServiceAccount, "default"),
		"status.podIP":            app.PodIP, "status.podIPs": app.PodIP, "status.hostIP": app.HostIP,
		"status.hostIPs": app.HostIP,
	}
	value, ok := known[field]
	if !ok {
		p.fail(d.FieldRef.Field("fieldPath"), "%q is not one of %s, or a label or an annotation", field,
			strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	}
	return value
}

// diskSize is the size of the disk that the pod writes to, as far as the host's root can tell.
func (p *planner) diskSize() manifest.Quantity {
	var root unix.Statfs_t
	_ = unix.Statfs("/", &root) // it cannot fail
	return manifest.Quantity(1000 * cmp.Or(int64(p.Spec.Disk), int64(root.Blocks)*root.Bsize))
}

// serviceVariables returns the variables that Kubernetes sets for each Service. A Service has no address
// here, so they have its name instead.
func (p *planner) serviceVariables() (variables []string) {
	if links := p.source.Spec.EnableServiceLinks; links != nil && !*links || p.source.Spec.HostNetwork {
		return nil
	}
	upper := func(name string) string {
		return strings.ToUpper(strings.NewReplacer("-", "_", ".", "_").Replace(name))
	}
	for _, service := range p.m.Services {
		pod := behind(p.m, service)
		if pod == nil || pod.Spec.HostNetwork || pod.Metadata.Namespace != p.source.Metadata.Namespace ||
			service.Spec.ClusterIP == "None" || len(service.Spec.Ports) == 0 {
			continue
		}
		host := strings.ToLower(service.Metadata.Name)
		add := func(suffix string, value any) {
			variables = append(variables, fmt.Sprint(upper(host+suffix), "=", value))
		}
		add("_SERVICE_HOST", host)
		for i, port := range service.Spec.Ports {
			protocol := strings.ToLower(cmp.Or(port.Protocol, "TCP"))
			address, prefix := fmt.Sprintf("%s://%s:%d", protocol, host, port.Port), fmt.Sprintf("_PORT_%d_%s",
				port.Port, protocol)
			if i == 0 {
				add("_SERVICE_PORT", port.Port)
				add("_PORT", address)
			}
			if manifest.CheckName(port.Name) == nil {
				add("_SERVICE_PORT_"+port.Name, port.Port)
			}
			add(prefix, address)
			add(prefix+"_PROTO", protocol)
			add(prefix+"_PORT", port.Port)
			add(prefix+"_ADDR", host)
		}
	}
	return variables
}
