package spec

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"sdme/lib/idmap"
	"sdme/lib/network"
	"sdme/lib/state"
	"sdme/lib/testkit"
)

func TestRulesForNewContainersDoNotApplyToStoredOnes(t *testing.T) {
	for _, c := range []struct {
		spec     Spec
		problem  string
		storable bool
	}{
		{Spec{Limits: Limits{Memory: 1 << 20}}, "at least 16M", true},
		{Spec{LogLevel: "7"}, "log level", true},
		{Spec{Env: []string{"a.b=c"}}, "variable's name", true},
		{Spec{Security: Security{AddCaps: []string{"net_raw"}, DropCaps: []string{"CAP_NET_RAW"}}},
			"both added and dropped", true},
		{Spec{Rootfs: "../etc"}, "not a valid", false},
		{Spec{Restart: "always"}, "restart policy", false},
		{Spec{OpaqueDirs: []string{"/a/../.."}}, "absolute path", false},
		{Spec{Security: Security{AppArmorProfile: "a\nExecStart=evil"}}, "AppArmor", false},
	} {
		stored := c.spec
		testkit.Contains(t, c.spec.Validate(), c.problem)
		testkit.Equal(t, stored.Normalize() == nil, c.storable)
	}
}

func TestNormalizeAddsWhatIsImplied(t *testing.T) {
	s := Spec{Security: Security{Nested: true}, Masked: []string{"cron", "cron.service"}}
	testkit.Must(t, s.Normalize())
	testkit.Equal(t, fmt.Sprint(s.Userns, s.Veth, s.Private, s.Masked), "true true true [cron.service]")
}

func TestHardeningKeepsWhatDHCPAndTheUserNeed(t *testing.T) {
	s := Spec{Network: Network{Veth: true}, Security: Security{AddCaps: []string{"CAP_SYS_BOOT"}}}
	s.Harden([]string{"CAP_NET_RAW", "CAP_SYS_BOOT", "CAP_SYS_PTRACE"}, false)
	testkit.Equal(t, s.DropCaps, "[CAP_SYS_PTRACE]")
	testkit.Must(t, s.CheckDHCP())
}

// Every field must have a key in the state file, or be listed here as one that is not stored.
func TestEveryFieldSurvivesTheStateFile(t *testing.T) {
	notStored := []string{"Workload", "KeepVolumes", "PreferUserns", "Sudoer", "ExtraIDBlocks"}
	want := Spec{
		Binds:   []Bind{{"/a|b", "/c", true}},
		Devices: []Bind{{"/dev/a", "/dev/b", false}},
		Network: Network{
			Ports:   []network.Port{{Protocol: "udp", Host: 1, Container: 2}},
			Proxies: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:3128")},
		},
		Security: Security{IDs: idmap.Range{Base: 1 << 16, Count: 1 << 16}},
	}
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Spec]()) {
		value := reflect.ValueOf(&want).Elem().FieldByIndex(field.Index)
		if field.Anonymous || !value.IsZero() || slices.Contains(notStored, field.Name) {
			continue
		}
		samples := map[reflect.Kind]any{
			reflect.String: " a=\n", reflect.Bool: true, reflect.Int: 7, reflect.Int64: 7, reflect.Float64: 1.5,
			reflect.Slice: []string{"a,b|c", "d"},
		}
		value.Set(reflect.ValueOf(samples[value.Kind()]).Convert(value.Type()))
	}
	written := state.File{}
	written.Store(want.Fields()...)
	read, err := state.Parse(string(written.Bytes()))
	testkit.Must(t, err)
	var got Spec
	testkit.Must(t, read.Load(got.Fields()...))
	testkit.Equal(t, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
}
