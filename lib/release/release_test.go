package release

import (
	"cmp"
	"testing"
)

func TestCompare(t *testing.T) {
	ordered := []string{"0.1.0", "0.9.10", "0.10.0-rc1", "0.10.0-rc2", "0.10.0", "1.0", "1.0.1"}
	for i, a := range ordered {
		for j, b := range ordered {
			if Compare(a, b) != cmp.Compare(i, j) {
				t.Errorf("%s and %s give %d", a, b, Compare(a, b))
			}
		}
	}
}
