package spec

import (
	"testing"

	"pgregory.net/rapid"
)

func TestBindSurvivesItsTextForm(t *testing.T) {
	path := rapid.StringMatching(`(/[a:\\ ,r]{1,6}){1,3}`)
	rapid.Check(t, func(t *rapid.T) {
		bind := Bind{path.Draw(t, "host"), path.Draw(t, "container"), rapid.Bool().Draw(t, "ro")}
		if got, err := ParseBind(bind.String()); got != bind {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}
