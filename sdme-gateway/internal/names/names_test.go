package names

import (
	"fmt"
	"testing"
)

func TestStandInsAreDistinctAndBounded(t *testing.T) {
	var s StandIns
	first, kept := s.Address("first.org"), s.Address("kept.org")
	for i := range 2 * maxNames {
		name := fmt.Sprint("n", i, ".org")
		if got, _ := s.Name(As6(s.Address(name))); got != name {
			t.Fatalf("the stand-in of %s leads to %q", name, got)
		}
		if got, _ := s.Name(kept); got != "kept.org" {
			t.Fatalf("a name that is in use has become %q", got)
		}
	}
	if got, reserved := s.Name(first); got == "first.org" || !reserved || len(s.byName) != maxNames {
		t.Errorf("the table has %d names, and %q among them", len(s.byName), got)
	}
	if new(StandIns).Address("kept.org") != kept {
		t.Error("a restart gives another stand-in")
	}
}

func TestParseHosts(t *testing.T) {
	got := fmt.Sprint(parseHosts("# 1.1.1.1 no\n\n10.0.0.1\tA.org. b # c\r\n::ffff:127.0.0.1 b\nnonsense d\n"))
	if want := "map[a.org:[10.0.0.1] b:[10.0.0.1 127.0.0.1]]"; got != want {
		t.Errorf("got %s; want %s", got, want)
	}
}
