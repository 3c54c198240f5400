package export

import (
	"errors"
	"io"
	"testing"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestOutputCheck(t *testing.T) {
	t.Chdir(testkit.TempTree(t, map[string]string{"old.tar": "x", "full/file": "x", "empty/": ""}))
	for path, want := range map[string]string{
		"a.tar.zst": "tar.zst", "a.img": "raw", "empty": "dir", "old.tar": "", "full": "", "missing/a.tar": "",
	} {
		out := &Output{Path: path}
		if err := out.Check(); (err == nil) != (want != "") || err == nil && out.Format != want {
			t.Errorf("%s: got the format %q, and %v", path, out.Format, err)
		}
	}
}

func TestEditsChangeTheCopyAndNotTheSource(t *testing.T) {
	source := testkit.TempTree(t, map[string]string{
		"etc": "-> /real", "real/shadow": "root:old:1::::::\nann:hers:1::::::\n", "usr/share/zoneinfo/Test": "TZif",
	})
	s := &Subject{Edits: tree.Edits{}}
	testkit.Must(t, s.openDirectory(source))
	defer s.Close()
	testkit.Contains(t, s.SetTimezone("../../../real/shadow"), "no time zone")
	testkit.Must(t, errors.Join(s.SetTimezone("Test"), s.setPassword("hunter2")))
	files := map[string]string{}
	testkit.Must(t, s.walk(t.Context(), func(e *tree.Entry, content io.Reader) (err error) {
		var data []byte
		if content != nil {
			data, err = io.ReadAll(content)
		}
		files[e.Path] = string(data) + e.Target
		return err
	}))
	testkit.Contains(t, files["/real/shadow"], "root:$6$", "\nann:hers:")
	testkit.Equal(t, files["/real/localtime"], "../usr/share/zoneinfo/Test")
	testkit.Contains(t, testkit.Content(source+"/real/shadow"), "root:old:")
}
