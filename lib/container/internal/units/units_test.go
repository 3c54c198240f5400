package units

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestUnitsOfAnotherDataDirectoryAreLeftAlone(t *testing.T) {
	tools := testkit.TempTree(t, map[string]string{"sdme-mount": "", "systemd-nspawn": ""})
	testkit.Must(t, errors.Join(os.Chmod(tools+"/sdme-mount", 0o755), os.Chmod(tools+"/systemd-nspawn", 0o755)))
	t.Setenv("PATH", tools)
	h := host.New(&config.Config{Datadir: t.TempDir()})
	h.Embedded = true
	installer := func() Installer {
		cfg := &config.Config{Datadir: testkit.TempTree(t, map[string]string{"state/box": ""})}
		return Installer{Spec: &spec.Spec{Name: "box", Limits: spec.Limits{CPUWeight: 5}}, Config: cfg, Host: h}
	}
	ours, theirs := installer(), installer()
	limits := ours.dropInDir() + "/limits.conf"
	testkit.Must(t, ours.Install(nil, false))
	testkit.Equal(t, fmt.Sprint(ours.AreForeign(), theirs.AreForeign()), "false true")
	testkit.Must(t, theirs.Remove())
	testkit.Contains(t, testkit.Content(limits), "CPUWeight=5")

	ours.CPUWeight = 0
	testkit.Must(t, ours.Install(nil, false))
	testkit.Equal(t, testkit.Content(limits), "(missing)")
	testkit.Must(t, ours.Remove())
	testkit.Equal(t, datadir.Exists(ours.dropInDir()), false)
}
