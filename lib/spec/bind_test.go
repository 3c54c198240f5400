package spec

import (
	"os"
	"testing"

	"pgregory.net/rapid"

	"sdme/lib/testkit"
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

func TestShortBindsAndDevices(t *testing.T) {
	cwd, _ := os.Getwd()
	for typed, want := range map[string]string{
		".": cwd + ":" + cwd + ":rw", "/a:ro": "/a:/a:ro", "/a:/b": "/a:/b:rw", "/a:/b:ro": "/a:/b:ro",
		`/a\:b`: `/a\:b:/a\:b:rw`,
	} {
		bind, err := ParseShortBind(typed)
		testkit.Must(t, err)
		testkit.Equal(t, bind, want)
	}
	for typed, want := range map[string]string{
		"/dev/dri": "/dev/dri:/dev/dri:rw", "/dev/sda:/dev/xvdc:r": "/dev/sda:/dev/xvdc:ro",
		"/dev/fuse:rwm": "/dev/fuse:/dev/fuse:rw",
		"/dev/x/0:1":    `/dev/x/0\:1:/dev/x/0\:1:rw`,
	} {
		device, err := ParseDevice(typed)
		testkit.Must(t, err)
		testkit.Equal(t, device, want)
	}
	_, err := ParseDevice("/dev/sda:/etc/passwd")
	testkit.Contains(t, err, "below /dev")
}
