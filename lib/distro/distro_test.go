package distro

import "testing"

func TestFamily(t *testing.T) {
	for content, want := range map[string]string{
		"ID=ubuntu\nID_LIKE=debian": "debian", "ID=\"rocky\"\r\nID_LIKE=\"rhel centos fedora\"\r\n": "fedora",
		"ID=manjaro\nID_LIKE=arch": "" +
			"arch", `ID="opensuse-tumbleweed"`: "suse", "ID=nixos": "nixos", "ID=alpine": "unknown", "": "unknown",
	} {
		if got := parse(content).Family(); got != want {
			t.Errorf("%q: got %s, want %s", content, got, want)
		}
	}
}
