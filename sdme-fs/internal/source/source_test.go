package source

import "testing"

func TestName(t *testing.T) {
	for source, want := range map[string]string{
		"ubuntu:24.04": "" +
			"ubuntu", "localhost:5000/a/my_app@sha256:00": "my-app", "/x/debian-13.1.tar.zst": "debian-13-1",
		"http://localhost/d/disk.qcow2.xz?key=a/b": "disk", "tree/": "tree", ".": "source",
	} {
		if got := Name(source); got != want {
			t.Errorf("%s: got %s, want %s", source, got, want)
		}
	}
}
