package name

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestCheck(t *testing.T) {
	for name, valid := range map[string]bool{
		"a": true, "A-1": true, strings.Repeat("x", 64): true,
		"": false, "-a": false, "a-": false, "a.b": false, "..": false, "a/b": false, "é": false,
		strings.Repeat("x", 65): false,
	} {
		if err := Check("test", name); (err == nil) != valid {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestCandidatesAreWordsAndThenMutations(t *testing.T) {
	names := slices.Collect(Candidates(rand.New(rand.NewPCG(1, 2))))
	if first := slices.Compact(slices.Sorted(slices.Values(names[:200]))); !slices.Equal(first, strings.Fields(words)) {
		t.Errorf("the first 200 are not the list: %q", first)
	}
	for _, name := range names {
		if err := Check("test", name); err != nil {
			t.Error(err)
		}
	}
	if distinct := len(slices.Compact(slices.Sorted(slices.Values(names)))); distinct < 2000 {
		t.Errorf("only %d names", distinct)
	}
}
