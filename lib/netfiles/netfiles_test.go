package netfiles

import (
	"testing"

	"sdme/lib/testkit"
)

func TestHostsKeepsTheUsersLines(t *testing.T) {
	hosts := Hosts(Hosts("192.0.2.1 mine\n", "old"), "box")
	testkit.Equal(t, hosts, "192.0.2.1 mine\n127.0.1.1\tbox"+HostsMark+"\n")
	testkit.Equal(t, OwnHosts(hosts), "192.0.2.1 mine\n")
}

func TestOnlyWhatSdmeWroteCountsAsItsOwn(t *testing.T) {
	r := Record{Dir: t.TempDir() + "/written", Name: "box", Servers: func() string { return "now\n" }}
	edited := []byte(ResolvHeader + "now\nsearch mine\n")
	testkit.Equal(t, r.WroteResolvConf([]byte(ResolvHeader+"now\n")), true)
	testkit.Equal(t, r.WroteResolvConf(edited), false)
	for _, version := range []string{"one", "two", "three"} {
		testkit.Must(t, r.Add("resolv.conf", version))
	}
	for content, want := range map[string]bool{"one": false, "two": true, "three": true, string(edited): false} {
		testkit.Equal(t, r.MayReplaceResolvConf([]byte(content)), want)
	}
	withPeer := Hosts("", "box") + "192.0.2.1\tpeer" + HostsMark + "\n"
	testkit.Equal(t, r.WroteHosts(withPeer), false)
	testkit.Must(t, r.Add("hosts", withPeer))
	testkit.Equal(t, r.WroteHosts(withPeer), true)
}
