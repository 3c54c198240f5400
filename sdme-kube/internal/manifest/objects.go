package manifest

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"sdme/lib/name"
	"sdme/lib/text"
)

// Manifest holds the objects that were read from some files.
type Manifest struct {
	Pods     []*Pod
	Data     []Data
	Claims   []string
	Services []Service
	Warnings []string
	// Backings has the claims that a PersistentVolume backs.
	Backings map[string]Backing

	volumes       []PersistentVolume
	claimSpecs    []claimSpec
	clusterFields []string

	names map[string]Where
}

// Pod is a Pod object, or the pod that a controller's template describes.
type Pod struct {
	// Name is the name of the container that runs the pod.
	Name string
	// Metadata is what the pod reads about itself through the downward API.
	Metadata Metadata
	Spec     PodSpec
	// Subdomain is a StatefulSet's Service.
	Subdomain string
	// Claims maps volume names to the claims from a StatefulSet's templates.
	Claims map[string]string
	// Job is set for the pod of a Job or a CronJob, and Cron for the latter.
	Job  *Controller
	Cron *CronJobSpec
	// Generated says that the name was made from generateName.
	Generated bool
}

// Service is a Service object.
type Service = object[ServiceSpec]

// The kinds of Data.
const (
	Secret    = "secret"
	ConfigMap = "configmap"
)

// Data is a Secret or a ConfigMap.
type Data struct {
	Kind, Name string
	Values     map[string][]byte
}

var kinds = strings.Fields(`Pod Deployment StatefulSet DaemonSet ReplicaSet ReplicationController Job CronJob
	ConfigMap Secret PersistentVolumeClaim PersistentVolume Service`)

// otherKinds are the real kinds that could be taken for a misspelling of ours.
var otherKinds = strings.Fields(`Node Role Event Lease Binding Endpoints Ingress
	Namespace LimitRange PodTemplate PodPreset
	ServiceAccount ControllerRevision ScheduledJob PetSet Config Policy Status Route`)

var (
	objectName = regexp.MustCompile(`^[a-zA-Z0-9]([-.a-zA-Z0-9]{0,198}[a-zA-Z0-9])?$`)
	dataKey    = regexp.MustCompile(`^[-._a-zA-Z0-9]{1,253}$`)
)

// CheckName accepts the name of a Secret, ConfigMap, claim or Service.
func CheckName(s string) error {
	if !objectName.MatchString(s) {
		return fmt.Errorf("%q is not a name: use letters and digits, with - and . between them%s", s,
			text.NameOddCharacter(s))
	}
	return nil
}

// CheckKey accepts a key of a Secret or ConfigMap, which is also a file's name.
func CheckKey(s string) error {
	if !dataKey.MatchString(s) || s == "." || strings.HasPrefix(s, "..") {
		return fmt.Errorf("%q is not a key: use letters, digits, dots, - and _", s)
	}
	return nil
}

func into[T any](m *Manifest, n *yaml.Node, at Where) (value T, err error) {
	err = m.decode(n, reflect.ValueOf(&value).Elem(), at)
	return value, err
}

// add takes in one document, or one item of a list.
func (m *Manifest) add(n *yaml.Node, at Where) error {
	if n = resolve(n); n.Tag == "!!null" {
		return nil
	}
	list, err := entries(n, at)
	if n.Kind == yaml.SequenceNode {
		list, err = []entry{{&yaml.Node{Value: "kind"}, &yaml.Node{Value: "List"}}, {&yaml.Node{Value: "items"}, n}},
			nil
	}
	if err != nil {
		return err
	}
	top := map[string]*yaml.Node{"kind": {}, "items": {}, "apiVersion": {}}
	keys := ""
	for _, e := range list {
		top[e.key.Value], keys = e.value, keys+e.key.Value
	}
	kind, version := top["kind"].Value, top["apiVersion"].Value
	group, _, grouped := strings.Cut(version, "/")
	switch ours := !grouped || slices.Contains([]string{"apps", "batch", "extensions"}, group); {
	case kind == "":
		return at.Errorf("this document has no kind%s", text.NameOddCharacter(keys))
	case strings.HasSuffix(kind, "List") && ours:
		for i, item := range top["items"].Content {
			if err := m.add(item, Where{file: at.file, path: fmt.Sprintf("items[%d]", i),
				line: item.Line}); err != nil {
				return err
			}
		}
		return nil
	case ours && slices.Contains(kinds, kind):
		return m.addObject(kind, n, at)
	case ours && !slices.Contains(otherKinds, kind) && text.Nearest(kind, kinds) != "" &&
		len(kind) <= len(text.Nearest(kind, kinds))+1:
		return at.Field("kind").Errorf("there is no kind %s; did you mean %s?", kind, text.Nearest(kind, kinds))
	}
	if metadata := top["metadata"]; metadata != nil {
		fields, _ := entries(metadata, at) // the object is skipped, whatever it holds
		if i := slices.IndexFunc(fields, func(e entry) bool { return e.key.Value == "name" }); i >= 0 {
			kind += " " + fields[i].value.Value
		}
	}
	m.Warnf(at, "%s is skipped", kind)
	return nil
}

// claim registers an object's name.
func (m *Manifest) claim(kind string, at Where, metadata Metadata) error {
	where := metadata.Field("name")
	if metadata.Name == "" {
		return at.Field("metadata").Errorf("the %s has no name", kind)
	} else if err := CheckName(metadata.Name); err != nil {
		return where.Errorf("%w", err)
	} else if first, taken := m.names[kind+metadata.Name]; taken {
		return where.Errorf("a %s is named %s at %s:%d too", kind, metadata.Name, first.file, first.line)
	}
	if m.names == nil {
		m.names = map[string]Where{}
	}
	m.names[kind+metadata.Name] = where
	return nil
}

func (m *Manifest) addObject(kind string, n *yaml.Node, at Where) error {
	switch kind {
	case "ConfigMap", "Secret":
		o, err := into[dataObject](m, n, at)
		if err != nil {
			return err
		}
		generateName(&o.Metadata)
		if err = m.claim(kind, at, o.Metadata); err != nil {
			return err
		}
		return m.addData(strings.ToLower(kind), o)
	case "PersistentVolumeClaim":
		o, err := into[object[ClaimSpec]](m, n, at)
		generateName(&o.Metadata)
		m.Claims, m.claimSpecs = append(m.Claims, o.Metadata.Name), append(m.claimSpecs, claimSpec{o.Metadata.Name,
			o.Spec})
		if err != nil {
			return err
		}
		return m.claim(kind, at, o.Metadata)
	case "Service":
		o, err := into[Service](m, n, at)
		m.Services = append(m.Services, o)
		if err != nil {
			return err
		}
		return m.claim(kind, at, o.Metadata)
	case "Pod":
		o, err := into[object[PodSpec]](m, n, at)
		if err != nil {
			return err
		}
		generated := generateName(&o.Metadata)
		return m.addPod(at, o.Metadata, &Pod{Metadata: o.Metadata, Spec: o.Spec, Generated: generated})
	case "PersistentVolume":
		o, err := into[PersistentVolume](m, n, at)
		if err != nil {
			return err
		}
		return m.addVolume(o)
	case "CronJob":
		o, err := into[object[CronJobSpec]](m, n, at)
		if err != nil {
			return err
		}
		job := o.Spec.JobTemplate
		job.Metadata = o.Metadata
		return m.addController(kind, at, job, &o.Spec)
	}
	o, err := into[object[Controller]](m, n, at)
	if err != nil {
		return err
	}
	return m.addController(kind, at, o, nil)
}

func (m *Manifest) addPod(at Where, metadata Metadata, pod *Pod) error {
	metadata.Name = strings.ReplaceAll(metadata.Name, ".", "-")
	if err := m.claim("pod", at, metadata); err != nil {
		return err
	} else if err := name.Check("pod", metadata.Name); err != nil {
		return metadata.Field("name").Errorf("%q is longer than %d characters", metadata.Name, name.MaxLength)
	} else if len(pod.Spec.Containers) == 0 {
		return at.Errorf("the pod %s has no containers", metadata.Name)
	}
	pod.Name, pod.Metadata.Namespace = metadata.Name, cmp.Or(pod.Metadata.Namespace, "default")
	m.Pods = append(m.Pods, pod)
	return nil
}

func (m *Manifest) addData(kind string, o dataObject) error {
	data := Data{kind, o.Metadata.Name, map[string][]byte{}}
	for _, part := range []struct {
		key     string
		values  map[string]string
		encoded bool
	}{{"binaryData", o.BinaryData, true}, {"data", o.Data, kind == Secret}, {"stringData", o.StringData, false}} {
		for key, value := range part.values {
			err := CheckKey(key)
			if data.Values[key] = []byte(value); err == nil && part.encoded {
				if data.Values[key], err = base64.StdEncoding.DecodeString(strings.Join(strings.Fields(value),
					"")); err != nil {
					err = fmt.Errorf("the value of %s is not base64; plain text goes under stringData", key)
				}
			}
			if err != nil {
				return o.Field(part.key).Errorf("%w", err)
			}
		}
	}
	m.Data = append(m.Data, data)
	return nil
}
