package applog

import (
	"os"
	"testing"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func newLog(t *testing.T) (path string, reader *Reader) {
	dir := t.TempDir()
	root, err := tree.OpenRoot(dir)
	testkit.Must(t, err)
	reader = NewReader(root, "/app.log")
	t.Cleanup(func() { reader.Close(); root.Close() })
	return dir + "/app.log", reader
}

func spell(records []Record) (s string) {
	for _, r := range records {
		if r.Kind == Notice {
			s += "[notice]"
		} else {
			s += string(r.Data)
		}
	}
	return s
}

func TestReaderFollowsRotationsAndTellsOfGaps(t *testing.T) {
	path, reader := newLog(t)
	w := NewWriter(path, 2*headerSize+1) // one record fills any file but the first
	add := func(letters string) {
		for _, letter := range []byte(letters) {
			w.Add(Stdout, []byte{letter})
		}
	}
	add("abc")
	testkit.Equal(t, spell(reader.Read()), "abc")
	testkit.Equal(t, spell(reader.Read()), "")
	add("d")
	testkit.Equal(t, spell(reader.Read()), "d")
	add("efgh")
	testkit.Equal(t, spell(reader.Read()), "[notice]gh")
	testkit.Equal(t, spell(NewReader(reader.root, reader.path).Read()), "[notice]gh")
}

func TestWriterDropsHalfARecord(t *testing.T) {
	path, reader := newLog(t)
	w := NewWriter(path, FileSize)
	w.Add(Stdout, []byte("one\n"))
	w.Add(Stderr, []byte("two\n"))
	testkit.Must(t, os.Truncate(path, 2*headerSize+6))
	NewWriter(path, FileSize).Add(Stdout, []byte("three\n"))
	testkit.Equal(t, spell(reader.Read()), "one\nthree\n")
}

func TestWriterTellsWhatItCouldNotStore(t *testing.T) {
	path, reader := newLog(t)
	testkit.Must(t, os.Mkdir(path, 0o700))
	w := NewWriter(path, FileSize)
	w.Add(Stdout, []byte("lost\n"))
	testkit.Must(t, os.Remove(path))
	w.Add(Stdout, []byte("kept\n"))
	testkit.Equal(t, spell(reader.Read()), "[notice]kept\n")
}

func TestLastLines(t *testing.T) {
	records := []Record{{Kind: Stdout, Data: []byte("a\nb")}, {Kind: Stderr, Data: []byte("c\nd\n")}}
	for n, want := range []string{"", "d\n", "bc\nd\n", "a\nbc\nd\n", "a\nbc\nd\n"} {
		testkit.Equal(t, spell(LastLines(records, n)), want)
	}
}
