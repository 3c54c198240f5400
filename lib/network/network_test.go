package network

import (
	"strings"
	"testing"
)

var ports = map[string]string{
	"80": "tcp:80:80", "8080:80": "tcp:8080:80", "udp:53": "udp:53:53", "5353:53/UDP": "udp:5353:53",
	"127.0.0.1:8080:80": "127.0.0.1:8080:80/tcp", "[::1]:1:2/udp": "[::1]:1:2/udp",
	"": "" +
		"", "0": "" +
		"", "65536": "", "sctp:1": "", "1:2/x": "", "host:1:2": "", "1:": "", "udp:1/tcp": "", "127.0.0.1:80": "",
}

func TestParsePort(t *testing.T) {
	for s, want := range ports {
		if p, err := ParsePort(s); (err == nil) != (want != "") || err == nil && p.String() != want {
			t.Errorf("%q: got %v, %v", s, p, err)
		}
	}
}

func FuzzPortSurvivesItsTextForm(f *testing.F) {
	for s := range ports {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if p, err := ParsePort(s); err == nil {
			if again, err := ParsePort(p.String()); again != p {
				t.Errorf("%v became %v, %v", p, again, err)
			}
		}
	})
}

func TestReachable(t *testing.T) {
	if kept, has := Reachable("# stub\nnameserver 127.0.0.53\nnameserver fe80::1%eth0\nsearch lan\n"); has ||
		kept != "search lan\n" {
		t.Errorf("got %q, %v", kept, has)
	}
	if kept, has := Reachable("nameserver ::1\r\n nameserver  169.254.0.2"); !has ||
		kept != "nameserver 169.254.0.2\n" {
		t.Errorf("got %q, %v", kept, has)
	}
}

func TestObstacle(t *testing.T) {
	for rules, want := range map[string]string{
		"-P FORWARD DROP\n-N DOCKER-USER\n":                                   "Docker",
		"-P FORWARD ACCEPT\n-N DOCKER-USER\n":                                 "",
		"-P FORWARD DROP\n-A DOCKER-USER -i ve-+ -j ACCEPT\n":                 "",
		"-P INPUT DROP\n-N ufw-before-input\n":                                "ufw",
		"table inet firewalld {\n":                                            "firewalld",
		"\t\ttype filter hook input priority filter; policy drop;\n":          "the host's firewall",
		"\t\ttype nat hook postrouting priority srcnat + 1; policy accept;\n": "",
	} {
		if got := problem(rules); !strings.HasPrefix(got, want) || want == "" && got != "" {
			t.Errorf("%q: got %q", rules, got)
		}
	}
}
