package build

import (
	"os"
	"strings"
	"testing"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestALinkInTheContextNeverLeadsOutOfIt(t *testing.T) {
	root, err := tree.OpenRoot(testkit.TempTree(t, map[string]string{
		"etc/secret": "", "outer": "-> /etc", "into": "-> /context/out",
		"context/src/a": "", "context/out": "-> /etc", "context/up": "-> ../etc/secret",
		"context/in": "-> src", "context/rooted": "-> /src", "context/hop": "-> out/secret",
	}))
	testkit.Must(t, err)
	defer root.Close()
	contextRoot, err := root.Sub("/context")
	testkit.Must(t, err)
	defer contextRoot.Close()
	for pattern, want := range map[string]string{
		"/context/in/a": "/context/src/a", "/context/rooted/*": "/context/src/a", "/outer/secret": "/etc/secret",
		"/context/out/secret": "" +
			"", "/context/up": "", "/context/hop": "", "/context/o*/*": "", "/context/u*": "/context/up",
	} {
		var got []string
		for _, m := range (&finder{root: root, context: contextRoot, contextPath: "/context"}).find(pattern) {
			got = append(got, m.real)
		}
		testkit.Equal(t, pattern+": "+strings.Join(got, " "), pattern+": "+want)
	}
}

func TestACheckpointFollowsTheLayer(t *testing.T) {
	upper, saved := testkit.TempTree(t, map[string]string{"kept": "1", "dir/gone": "2"}), &checkpoint{dir: t.TempDir()}
	testkit.Must(t, saved.update(t.Context(), upper, "first"))
	testkit.Must(t, os.RemoveAll(upper+"/dir"))
	testkit.WriteTree(t, upper, map[string]string{"dir": "now a file"})
	testkit.Must(t, saved.update(t.Context(), upper, "second"))
	testkit.Equal(t, saved.key(), "second")
	restored := t.TempDir()
	testkit.Must(t, saved.restore(t.Context(), restored))
	testkit.Equal(t, testkit.Content(restored+"/kept")+testkit.Content(restored+"/dir"), "1now a file")
}
