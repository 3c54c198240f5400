// Command sdme-kube runs Kubernetes Pod YAML: a container for each pod, and a service for each app.
package main

import (
	"sdme/lib/cli"
	"sdme/sdme-kube/internal/manifest"
)

func main() {
	cli.Main(cli.Verb{
		Name: "kube", Summary: "Run Kubernetes Pod YAML",
		Verbs: []cli.Verb{applyVerb(), createVerb(), deleteVerb(), generateVerb(), dataVerb(manifest.Secret, "secrets"),
			dataVerb(manifest.ConfigMap, "config maps")},
	})
}
