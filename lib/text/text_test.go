package text

import (
	"os/exec"
	"testing"
)

func TestDecode(t *testing.T) {
	for _, saved := range []string{
		"a=é\nb\n", "\xef\xbb\xbfa=é\r\nb\r\n", "a=é\rb\r",
		"\xff\xfea\x00=\x00\xe9\x00\r\x00\n\x00b\x00\n\x00", "\x00a\x00=\x00\xe9\x00\n\x00b\x00\n",
	} {
		if got, err := Decode([]byte(saved)); got != "a=é\nb\n" {
			t.Errorf("%q: got %q, %v", saved, got, err)
		}
	}
	for _, saved := range []string{"abc\x00", "\xff\xfea"} {
		if _, err := Decode([]byte(saved)); err == nil {
			t.Errorf("%q is accepted", saved)
		}
	}
}

func TestNearest(t *testing.T) {
	for word, want := range map[string]string{"sotp": "stop", "satrt": "start", "Stop": "stop", "rest": "restart",
		"x": "", "banana": ""} {
		if got := Nearest(word, []string{"start", "stop", "restart", "ps"}); got != want {
			t.Errorf("%q: got %q, want %q", word, got, want)
		}
	}
}

func TestShell(t *testing.T) {
	out, err := exec.Command("sh", "-c", Shell("printf", "[%s]", "", "a b", "it's", "$x;*", "~")).Output()
	if want := "[][a b][it's][$x;*][~]"; string(out) != want {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestPrintable(t *testing.T) {
	for s, want := range map[string]string{"a é": "a é", "\x1b[2J": `"\x1b[2J"`, "a\nb": `"a\nb"`, "\xff": `"\xff"`} {
		if got := Printable(s); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
