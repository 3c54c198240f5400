package container

import (
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sdme/lib/idmap"
	"sdme/lib/network"
)

// TestDropIn compares with golden files. UPDATE=1 rewrites them.
func TestDropIn(t *testing.T) {
	at := site{
		datadir: "/var/lib/sdme", statePath: "/var/lib/sdme/state/box", merged: "/var/lib/sdme/containers/box/merged",
		nspawn: "/usr/bin/systemd-nspawn", mounter: "/usr/bin/sdme-mount",
		tasksMax: 16384, stopTimeout: 2 * time.Minute, inside: func(path string) string { return path },
	}
	for name, spec := range map[string]Spec{
		"clone": {Name: "box", MachineID: "0123456789abcdef0123456789abcdef"},
		"confined": {
			Name: "box", Network: Network{Zone: "back", Ports: []network.Port{{Protocol: "tcp", Host: 8080, Container: 80}}},
			Security: Security{Userns: true, IDs: idmap.Range{Base: 1 << 20, Count: 1 << 16}, DropCaps: []string{"CAP_SYS_BOOT"}, ReadOnly: true, AppArmorProfile: DefaultProfile},
		},
		"options": {
			Name: "box", Rootfs: "debian", Restart: "on-failure", LogLevel: "debug",
			Binds: []Bind{{"/a b:c", "/d,e", true}}, Env: []string{"P=50%h $HOME \"x\"\n;"},
		},
	} {
		at.binds = spec.Binds
		golden, got := "testdata/"+name+".conf", spec.dropIn(at)
		if os.Getenv("UPDATE") != "" {
			if err := os.WriteFile(golden, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if want, _ := os.ReadFile(golden); got != string(want) {
			t.Errorf("%s differs:\n%s", golden, got)
		}
	}
}

func TestBindSurvivesItsTextForm(t *testing.T) {
	path := rapid.StringMatching(`(/[a:\\ ,r]{1,6}){1,3}`)
	rapid.Check(t, func(t *rapid.T) {
		bind := Bind{path.Draw(t, "host"), path.Draw(t, "container"), rapid.Bool().Draw(t, "ro")}
		if got, err := ParseBind(bind.String()); got != bind {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}
