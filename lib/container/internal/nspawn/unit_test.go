package nspawn

import (
	"os"
	"testing"
	"time"

	"sdme/lib/idmap"
	"sdme/lib/network"
	"sdme/lib/spec"
)

// TestDropIn compares with golden files. UPDATE=1 rewrites them.
func TestDropIn(t *testing.T) {
	at := Site{
		Datadir: "/var/lib/sdme", StatePath: "/var/lib/sdme/state/box", Merged: "/var/lib/sdme/containers/box/merged",
		Nspawn: "/usr/bin/systemd-nspawn", Mounter: "/usr/bin/sdme-mount",
		TasksMax: 16384, StopTimeout: 2 * time.Minute, RestartDelay: 2 * time.Second,
		Inside: func(path string) string { return path },
	}
	for name, s := range map[string]spec.Spec{
		"clone": {Name: "box", MachineID: "0123456789abcdef0123456789abcdef"},
		"confined": {
			Name: "box", Network: spec.Network{
				Zone: "back", Ports: []network.Port{{Protocol: "tcp", Host: 8080, Container: 80}},
			},
			Security: spec.Security{Userns: true, IDs: idmap.Range{Base: 1 << 20, Count: 1 << 16},
				DropCaps: []string{"CAP_SYS_BOOT"}, ReadOnly: true, AppArmorProfile: spec.DefaultProfile},
		},
		"options": {
			Name: "box", Rootfs: "debian", Restart: "on-failure", LogLevel: "debug",
			Binds: []spec.Bind{{Host: "/a b:c", Container: "/d,e", ReadOnly: true}},
			Env:   []string{"P=50%h $HOME \"x\"\n;"},
		},
	} {
		at.Binds = s.Binds
		golden, got := "testdata/"+name+".conf", DropIn(&s, at)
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
