package state

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"sdme/lib/testkit"
)

func TestFileHasTheLowestFormatThatIsSafe(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	name, filter := "box", ""
	fields := []Field{String("NAME", &name), String("FILTER", &filter).Required()}
	file := File{}
	for _, step := range []struct{ filter, want string }{
		{"", "FORMAT=1\nNAME=box\n"},
		{"on", "FORMAT=2\nFILTER=on\nNAME=box\n"},
		{"", "FORMAT=1\nNAME=box\n"},
	} {
		filter = step.filter
		testkit.Must(t, file.Write(path, fields...))
		if got, _ := os.ReadFile(path); string(got) != step.want {
			t.Errorf("got %q, want %q", got, step.want)
		}
		var err error
		file, err = Read(path, fields...)
		testkit.Must(t, err)
		// A release that does not know the key must not use the file while the key is set.
		if _, err := Read(path, fields[0]); errors.Is(err, ErrNewer) != (step.filter != "") {
			t.Errorf("without the field, reading %q gives: %v", step.want, err)
		}
	}
	if _, err := Parse("FORMAT=3\nNAME=box\n"); !errors.Is(err, ErrNewer) {
		t.Errorf("format 3 gives: %v", err)
	}
}

func TestSalvageReadsWhatParseRefuses(t *testing.T) {
	got := Salvage("FORMAT=9\n{junk}\n ROOTFS = a\nNOT_ROOTFS=x\nROOTFS=b,c\\x2cd", "ROOTFS", ',')
	if want := []string{"a", "b", "c,d"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
