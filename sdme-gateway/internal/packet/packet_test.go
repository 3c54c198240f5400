package packet

import (
	"net/netip"
	"testing"

	"golang.org/x/net/bpf"
)

func syn(from, to string) []byte {
	o := Opening{Flow: Flow{netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)}}
	o.header = append(ports(o.From, o.To), 0, 0, 0, 7, 0, 0, 0, 0, 6<<4, SYN, 0xff, 0xff, 0, 0, 0, 0, 2, 4, 5, 0xb4)
	return o.Again()
}

func TestChecksumOfTheExampleInRFC1071(t *testing.T) {
	if got := checksum([]byte{0x00, 0x01, 0xf2, 0x03}, []byte{0xf4, 0xf5, 0xf6, 0xf7}); got != ^uint16(0xddf2) {
		t.Errorf("got %#x", got)
	}
}

func TestOnlyASYNIsAnOpening(t *testing.T) {
	filter, err := bpf.NewVM(SYNFilter())
	if err != nil {
		t.Fatal(err)
	}
	for from, to := range map[string]string{"10.0.0.1:5": "10.0.0.2:80", "[fd00::1]:5": "[fd00::2]:80"} {
		o, ok := ParseSYN(syn(from, to))
		if kept, _ := filter.Run(syn(from, to)); !ok || kept == 0 || o.To.String() != to || o.Sequence != 7 {
			t.Errorf("the SYN to %s reads as %+v, and the filter keeps %d bytes", to, o, kept)
		}
		for _, other := range [][]byte{o.Reset(), o.Reply(make([]byte, 64)), o.Unreachable()} {
			_, ok := ParseSYN(other)
			if kept, _ := filter.Run(other); ok || kept != 0 {
				t.Errorf("%x passes for a SYN", other)
			}
		}
	}
}

func FuzzParseSYN(f *testing.F) {
	f.Add(syn("10.0.0.1:5", "10.0.0.2:80"))
	f.Add(syn("[fd00::1]:5", "[::ffff:127.0.0.1]:80"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if o, ok := ParseSYN(data); ok {
			o.Reset()
			if again, ok := ParseSYN(o.Again()); !ok || again.Flow != o.Flow || again.Sequence != o.Sequence {
				t.Fatalf("%+v is sent again as %+v", o, again)
			}
		}
	})
}
