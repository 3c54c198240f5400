package manifest

import (
	"cmp"
	"fmt"
	"strings"

	"sdme/lib/name"
)

func (m *Manifest) addController(kind string, at Where, o object[Controller], cron *CronJobSpec) error {
	for key, count := range map[string]*int{"replicas": o.Spec.Replicas, "parallelism": o.Spec.Parallelism,
		"completions": o.Spec.Completions} {
		if count != nil && *count == 0 {
			m.Warnf(o.Spec.Field(key), "none is asked for, so %s is skipped", o.Metadata.Name)
			return m.claim("pod", at, o.Metadata)
		} else if count != nil && *count > 1 {
			m.Warnf(o.Spec.Field(key), "%d are asked for, and sdme runs one", *count)
		}
	}
	pod := &Pod{Metadata: o.Spec.Template.Metadata, Spec: o.Spec.Template.Spec, Claims: map[string]string{}, Cron: cron}
	pod.Generated = generateName(&o.Metadata)
	pod.Metadata.Name, pod.Metadata.Namespace = o.Metadata.Name, o.Metadata.Namespace
	switch kind {
	case "StatefulSet":
		pod.Metadata.Name += "-0"
		pod.Spec.Hostname, pod.Subdomain = cmp.Or(pod.Spec.Hostname, strings.ReplaceAll(pod.Metadata.Name, ".", "-")),
			o.Spec.ServiceName
	case "Job", "CronJob":
		pod.Spec.RestartPolicy, pod.Job = cmp.Or(pod.Spec.RestartPolicy, "Never"), &o.Spec
		if pod.Spec.RestartPolicy == "Always" && cron != nil {
			return pod.Spec.Field("restartPolicy").Errorf("a job has to end, so this is OnFailure or Never")
		}
	}
	for _, template := range o.Spec.VolumeClaimTemplates {
		if err := CheckName(template.Metadata.Name); err != nil {
			return template.Field("metadata").Errorf("%w", err)
		}
		pod.Claims[template.Metadata.Name] = template.Metadata.Name + "-" + pod.Metadata.Name
		m.claimSpecs = append(m.claimSpecs, claimSpec{pod.Claims[template.Metadata.Name], template.Spec})
	}
	return m.addPod(at, o.Metadata, pod)
}

// generateName gives an object that has only generateName a new name, and reports whether it did.
func generateName(metadata *Metadata) bool {
	if metadata.Name != "" || metadata.GenerateName == "" {
		return false
	}
	metadata.Name = fmt.Sprintf("%.58s%.5s", metadata.GenerateName, name.Random())
	return true
}
