package size

import "testing"

func TestParse(t *testing.T) {
	for s, want := range map[string]Bytes{"0": 0, "100": 100, "512M": 512 * MiB, "1.5g": 1536 * MiB, "2GiB": 2 * GiB,
		" 3 kb ": 3 * KiB, "1Ti": TiB} {
		got, err := Parse(s)
		if again, _ := Parse(got.String()); err != nil || got != want || again != want {
			t.Errorf("%q: got %v, %v", s, got, err)
		}
	}
	for _, s := range []string{"", "G", "-1G", "1X", "1GG", "1e9", "1.2.3", "0.5", "99999999P"} {
		if got, err := Parse(s); err == nil {
			t.Errorf("%q gave %v", s, got)
		}
	}
}

func FuzzSizeSurvivesItsTextForm(f *testing.F) {
	f.Add("1.5g")
	f.Add("8388607.9TiB")
	f.Fuzz(func(t *testing.T, spelled string) {
		first, err := Parse(spelled)
		if second, again := Parse(first.String()); err == nil && (first < 0 || again != nil || second != first) {
			t.Errorf("%q is %d, and then %d (%v)", spelled, first, second, again)
		}
	})
}
