package relay

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"sdme/lib/allow"
	"sdme/lib/gateway"
	"sdme/sdme-gateway/internal/names"
)

func testServer(t testing.TB, rules ...string) *server {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	list, _ := allow.ParseList(rules)
	return &server{rules: list, log: openLog(file), resolver: names.NewResolver(os.DevNull)}
}

func TestAFloodOfRefusalsHidesNoConnection(t *testing.T) {
	log := testServer(t).log
	for i := range 3 * maxEntries {
		log.add(gateway.Connection{Host: fmt.Sprint("n", i), Protocol: "tcp"}, 1)
	}
	made := gateway.Connection{Host: "made.org", Port: 443, Protocol: "tcp", Allowed: true, Count: 2}
	log.add(made, 2)
	log.save()
	entries := openLog(log.file).list()
	others := gateway.Connection{Host: gateway.Others, Protocol: "tcp", Count: 2 * maxEntries}
	if len(entries) != maxEntries+2 || !slices.Contains(entries, made) || !slices.Contains(entries, others) {
		t.Errorf("%d entries, which end with %v", len(entries), entries[len(entries)-2:])
	}
}

// With nothing allowed, no query gets an address but that of the host. The server has no way to look a
// name up, so an attempt would hang.
func FuzzAnswer(f *testing.F) {
	for name, kind := range map[string]uint16{"example.org.": dns.TypeA, "5.0.18.198.in-addr.arpa.": dns.TypePTR,
		"host.internal.": dns.TypeAAAA} {
		query, _ := new(dns.Msg).SetQuestion(name, kind).Pack()
		f.Add(query)
	}
	s := testServer(f, "none")
	f.Fuzz(func(t *testing.T, query []byte) {
		var reply dns.Msg
		if data := s.answer(t.Context(), query, false); data != nil && reply.Unpack(data) == nil {
			for _, record := range reply.Answer {
				if !strings.Contains(strings.ToLower(record.String()), allow.HostName) {
					t.Fatalf("the answer has %v", record)
				}
			}
		}
	})
}
