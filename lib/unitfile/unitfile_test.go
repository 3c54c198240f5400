package unitfile

import (
	"testing"

	"sdme/lib/testkit"
)

func TestUsersTextStaysText(t *testing.T) {
	for word, want := range map[string]string{
		"plain": "plain", "": `""`, "a b": `"a b"`, "50%h": `"50%%h"`, "$HOME": `"$$HOME"`, ";": `";"`,
		`"\`: `"\"\\"`, "a\nExecStart=evil": `"a\x0aExecStart=evil"`, "\xff": `"\xff"`,
	} {
		var f File
		f.Exec("ExecStart", "/bin/$x", word)
		testkit.Equal(t, f.String(), `ExecStart="/bin/$x" `+want+"\n")
	}
}

func TestName(t *testing.T) {
	for typed, want := range map[string]string{
		"cron": "cron.service", "a.timer": "a.timer", "a.b": "a.b.service", "getty@": "getty@.service",
		"": "", "../x": "", "a b": "", "é": "",
	} {
		if got, err := Name(typed); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v", typed, got, err)
		}
	}
}
