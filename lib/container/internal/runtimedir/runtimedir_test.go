package runtimedir

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"sdme/lib/app"
	"sdme/lib/idmap"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestEachStartGetsAFreshDirectory(t *testing.T) {
	tools := testkit.TempTree(t, map[string]string{"sdme-agent": "agent"})
	testkit.Must(t, os.Chmod(tools+"/sdme-agent", 0o755))
	t.Setenv("SDME_EXEC_PATH", tools)
	t.Setenv("PATH", "")
	workload := app.Workload{Apps: []app.App{{Name: "web", Env: []string{"TOKEN=hunter2"},
		Lifecycle: app.Lifecycle{Liveness: &app.Probe{}}}}}
	_, err := Helpers(workload)
	testkit.Contains(t, err, "sdme-probe, which is not installed")

	testkit.NeedRoot(t)
	workload.Apps[0].Liveness = nil
	dir := testkit.TempTree(t, map[string]string{"stale": "x"})
	testkit.Must(t, Write(dir, &spec.Spec{Security: spec.Security{IDs: idmap.Range{Base: 1 << 16, Count: 1 << 16}}},
		workload))
	files := testkit.Snapshot(t, dir)
	testkit.Equal(t, testkit.Content(dir+"/stale")+testkit.Content(dir+"/sdme-agent"), "(missing)agent")
	testkit.Equal(t, fmt.Sprintf("%o %d", files["/web.json"].Mode, files["/web.json"].UID), "100600 65536")
	testkit.Equal(t, strings.Contains(testkit.Content(dir+"/units/sdme-oci-web.service"), "hunter2"), false)
}
