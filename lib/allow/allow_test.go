package allow

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestParseGivesTheNormalSpelling(t *testing.T) {
	for spelled, want := range map[string]string{
		" Example.ORG. ": "example.org", "*.example.org:443": "*.example.org:443", "10.1.2.3/8:22": "10.0.0.0/8:22",
		"2001:db8::1": "2001:db8::1", "[2001:db8::1]:53": "[2001:db8::1]:53", "2001:db8::/32:53": "[2001:db8::/32]:53",
		"[2001:db8::]/32:53": "[2001:db8::/32]:53", "::ffff:10.0.0.1": "10.0.0.1", "host.internal:80": "host:80",
		"INTERNET:443": "internet:443", "none": "none",
	} {
		if got, err := Parse(spelled); err != nil || got.String() != want {
			t.Errorf("%q gives %q, %v; want %q", spelled, got, err, want)
		}
	}
}

func TestParseRefusesWithTheReason(t *testing.T) {
	for spelled, want := range map[string]string{
		"https://example.org/a": "give only its host, example.org", "127.0.0.1:80": "write host:PORT",
		"localhost": "write host:PORT", "::ffff:127.0.0.1": "write host:PORT", "host": "needs a port",
		"*": "write internet", "a:0": "1 to 65535", "a:http": "1 to 65535", "": "is not NAME", "a b": "is not NAME",
		"a.*.org": "is not NAME", "10.0.0.256": "is not NAME", "10.0.0.0/33": "is not NAME",
		"0x7f000001": "is not NAME",
	} {
		if _, err := Parse(spelled); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v; want %q", spelled, err, want)
		}
	}
}

func TestNormalizeKeepsNoneOnlyOnItsOwn(t *testing.T) {
	for given, want := range map[string]string{"none,NONE": "none", "none,a.org,A.org": "a.org"} {
		if got, _ := Normalize(strings.Split(given, ",")); strings.Join(got, ",") != want {
			t.Errorf("%q gives %q; want %q", given, got, want)
		}
	}
}

func TestAllows(t *testing.T) {
	// A destination is [NAME@]ADDRESS:PORT, with a ! in front for an address of the host's.
	for _, c := range []struct{ rules, allowed, refused string }{
		{"internet", "1.1.1.1:53 a.org@[2001:db8::1]:1 [64:ff9b::101:101]:1",
			"127.0.0.1:1 0.0.0.0:1 [::]:1 [::1]:1 10.0.0.1:1 100.64.0.1:1 169.254.169.254:80 [fe80::1]:1 [fd00::1]:1 " +
				"[::ffff:127.0.0.1]:1 [::ffff:10.0.0.1]:1 [::127.0.0.1]:1 [64:ff9b::a00:1]:1 [2002:7f00:1::]:1 " +
				"!1.1.1.1:1 a.org@127.0.0.1:1 a.org@10.0.0.1:1 224.0.0.1:1 host.internal@127.0.0.1:1"},
		{"lan", "10.0.0.1:1 [fd00::1]:1 192.168.0.1:1", "1.1.1.1:1 !10.0.0.1:1 169.254.169.254:80 lan@1.1.1.1:1"},
		{"a.org:443", "a.org@1.1.1.1:443 a.org@10.0.0.1:443",
			"a.org@1.1.1.1:80 1.1.1.1:443 b.a.org@1.1.1.1:443 a.org@127.0.0.1:443 " +
				"!a.org@1.1.1.1:443 a.org@169.254.0.1:443"},
		{"*.a.org", "b.a.org@1.1.1.1:1 c.b.a.org@1.1.1.1:2", "a.org@1.1.1.1:1 ba.org@1.1.1.1:1 b.a.org@[::1]:1"},
		{"10.0.0.0/8:22", "10.1.1.1:22 !10.1.1.1:22 [::ffff:10.1.1.1]:22", "10.1.1.1:23 11.0.0.0:22"},
		{"0.0.0.0/0", "169.254.169.254:80", "127.0.0.1:1 0.0.0.0:1 [2001:db8::1]:1"},
		{"host:80", "host.internal@127.0.0.1:80", "host.internal@127.0.0.1:81 a.org@127.0.0.1:80 host@1.1.1.1:80"},
		{"none", "", "none@1.1.1.1:1"},
	} {
		list, err := ParseList(strings.Split(c.rules, ","))
		if err != nil {
			t.Fatal(err)
		}
		for spelled := range strings.FieldsSeq(c.allowed + " " + c.refused) {
			var d Destination
			rest, own := strings.CutPrefix(spelled, "!")
			if name, after, named := strings.Cut(rest, "@"); named {
				d.Name, rest = name, after
			}
			at := netip.MustParseAddrPort(rest)
			d.Address, d.Port, d.Own = at.Addr(), at.Port(), own
			if want := slices.Contains(strings.Fields(c.allowed), spelled); list.Allows(d) != want {
				t.Errorf("with %s, %s is allowed: %v", c.rules, spelled, !want)
			}
		}
	}
}

func TestTheNeededRuleAllows(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		length := rapid.SampledFrom([]int{4, 16}).Draw(t, "length")
		address, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), length, length).Draw(t, "address"))
		d := Destination{rapid.SampledFrom([]string{"", "a.org"}).Draw(t, "name"), address,
			rapid.Uint16Min(1).Draw(t, "port"), rapid.Bool().Draw(t, "own")}
		if needed := Needed(d); needed != "" {
			if list, err := ParseList([]string{needed}); err != nil || !list.Allows(d) {
				t.Fatalf("%s does not allow %+v: %v", needed, d, err)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("[2001:db8::/32]:53")
	f.Add("*.example.org:443")
	f.Fuzz(func(t *testing.T, s string) {
		if rule, err := Parse(s); err == nil {
			if again, err := Parse(rule.String()); err != nil || again != rule {
				t.Fatalf("%q is stored as %q, which reads as %q, %v", s, rule, again, err)
			}
		}
	})
}
