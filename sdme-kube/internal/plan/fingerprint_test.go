package plan

import (
	"crypto/sha256"
	"fmt"
	"testing"

	"sdme/lib/app"
	"sdme/lib/testkit"
)

// Mount stands for app.Mount in a later release, which has gained a field in the middle.
type Mount struct {
	Source, SubPath, Propagation, Target string
	ReadOnly, File                       bool
	Group                                *int
}

func TestFingerprintCountsANewFieldOnlyWhenItIsSet(t *testing.T) {
	hash := func(v any) string {
		sum, err := fingerprint(v)
		testkit.Must(t, err)
		return sum
	}
	released := fmt.Sprintf("%x",
		sha256.Sum256([]byte(
			`[{"Source":"/a","SubPath":"","Target":"/b","ReadOnly":false,"File":false,"Group":null}]`)))
	if hash(app.Mount{Source: "/a", Target: "/b"}) != released || hash(Mount{Source: "/a", Target: "/b"}) != released {
		t.Error("the hash of an unchanged value is not that of release 0.1.0")
	}
	if hash(Mount{Source: "/a", Target: "/b", Propagation: "shared"}) == released {
		t.Error("setting the new field does not change the hash")
	}
}
