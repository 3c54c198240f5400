package plan

import (
	"fmt"
	"strings"
	"testing"

	"sdme/lib/app"
	"sdme/lib/imagestore"
	"sdme/lib/spec"
	"sdme/lib/testkit"
	"sdme/sdme-kube/internal/manifest"
	"sdme/sdme-kube/internal/store"
)

func TestExpand(t *testing.T) {
	e := environment{values: map[string]string{"A": "$(B)", "B": "b"}}
	for in, want := range map[string]string{
		"$(A)-$(B)": "" +
			"$(B)-b", "$$(A)": "" +
			"$(A)", "$$$(B)": "" +
			"$b", "$(C)": "$(C)", "$(C$$)": "$(C$$)", "$B $": "$B $", "$(B": "$(B", "$$": "$", "$()": "$()",
	} {
		if got, _ := e.expand(in); got != want {
			t.Errorf("%s gives %s, want %s", in, got, want)
		}
	}
}

func TestSchedules(t *testing.T) {
	for schedule, want := range map[string]string{
		"* * * * *": "[*-*-* *:*:00]", "*/20 3,4 * * *": "[*-*-* 03,04:00,20,40:00]", "@weekly": "[Sun *-*-* 00:00:00]",
		"5 0 ? jan MON-TUE": "[Mon,Tue *-01-* 00:05:00]", "0 0 13 * 5": "[Fri *-*-* 00:00:00 *-*-13 00:00:00]",
		"@every 1m30s": "[every 90]", "TZ=UTC 0 0 * * *": "[*-*-* 00:00:00 UTC]", "61 * * * *": "[]", "": "[]",
		"TZ=x": "[]",
	} {
		events, err := calendar(schedule, "")
		testkit.Equal(t, events, want)
		testkit.Equal(t, err != nil, want == "[]")
	}
	_, err := calendar("* * * * *", "Mars/Base")
	testkit.Contains(t, err, "no time zone")
}

func TestPlans(t *testing.T) {
	world := World{
		Complete: func(*spec.Spec) error { return nil },
		Data:     func(string, string) (map[string][]byte, error) { return nil, store.ErrNotFound },
		Image: func(string, string, []string) (imagestore.Image, error) {
			return imagestore.Image{ID: "id",
				Config: app.Config{Entrypoint: []string{"entry"}, Cmd: []string{"cmd"}, Env: []string{"IMAGE=1"}}}, nil
		},
	}
	const secret = "kind: Secret\nmetadata: {name: s}\nstringData: {k: hunter2}\n---\n"
	mode := func(spelled string) string {
		return "}], volumes: [{name: v, secret: {secretName: s, defaultMode: " + spelled + "}"
	}
	for fields, want := range map[string]string{
		``:                        `runs ["entry" "cmd"]`,
		`command: [a]`:            `runs ["a"]`,
		`args: [b, $(IMAGE)]`:     `runs ["entry" "b" "$(IMAGE)"]`,
		`command: [a], args: [b]`: `runs ["a" "b"]`,
		`envFrom: [{prefix: P, secretRef: {name: s}}], env: [{name: U, value: a$(Pk)}], args: [-$(Pk)]`: "" +
			"[\"entry\" \"-<secret>\"] in /\n    env \"IMAGE=1\"\n    env \"Pk=<secret>\"\n    env \"U=<secret>\"",
		`envFrom: [{configMapRef: {name: none, optional: true}}]`: "" +
			"env \"IMAGE=1\"\nmodes",
		`envFrom: [{configMapRef: {name: none}}]`: "" +
			"envFrom[0].configMapRef: there is no",
		`env: [{name: A, valueFrom: {secretKeyRef: {name: s, key: x}}}]`: "" +
			`has no key "x"; it has k`,
		`resources: {limits: {cpu: 0.5, memory: 1e9}}`: "" +
			"memory 1000000000, cpu 500m",
		`resources: {limits: {memory: 128m}}`: "" +
			"m is a thousandth",
		`ports: [{name: web, containerPort: 80}], livenessProbe: {tcpSocket: {port: web}}`: "" +
			"liveness tcp 80, after 0s, every 10s",
		`livenessProbe: {tcpSocket: {port: web}}`: "" +
			"livenessProbe.tcpSocket.port: \"web\" is neither",
		`ports: [{containerPort: 80}, {containerPort: 53, hostPort: 54, protocol: UDP}]`: "" +
			"port udp:54:53\n  port 127.0.0.1:80:80/tcp, if it is free",
		`securityContext: {runAsNonRoot: true}`: "" +
			"it would run as root",
		`securityContext: {seccompProfile: {type: Localhost}}`: "" +
			"cannot load a seccomp profile",
		`volumeMounts: [{name: v, mountPath: /v}]`: "" +
			`no volume named "v"`,
		`volumeMounts: [{name: v, mountPath: /v, subPath: ../x}]}], volumes: [{name: v`: "" +
			"not a path within the volume",
		mode("0644"): "modes [644]", mode("0o644"): "modes [644]", mode("420"): "modes [644]",
		mode("644"): "644 is not a mode",
	} {
		var m manifest.Manifest
		var out strings.Builder
		if err := m.Parse("f",
			secret+"{kind: Pod, metadata: {name: p}, spec: "+
				"{containers: [{name: c, image: i, "+fields+"}]}}"); err != nil {
			t.Fatal(err)
		}
		pods, err := Pods(&m, world)
		for _, pod := range pods {
			pod.Describe(&out)
			for _, f := range append(pod.Spec.Workload.Files["v"], app.File{})[:1] {
				fmt.Fprintf(&out, "modes [%o]", f.Mode)
			}
		}
		if got := fmt.Sprint(&out, err); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s gives:\n%s\nwant %s", fields, got, want)
		}
	}
}
