package build

import (
	"os/exec"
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

func TestAChangedLayerIsRestoredFromItsSteps(t *testing.T) {
	testkit.NeedRoot(t)
	upper, restored := t.TempDir(), t.TempDir()
	before := upperState{}
	for _, script := range []string{
		"mkdir -p a/b c; echo 1 >a/b/f; ln a/b/f c/link; echo kept >c/kept",
		"echo 2 >>a/b/f; mv a moved",
		"mv moved/b c/b; rm -r moved; ln -s c moved; chmod 700 c",
	} {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir = upper
		testkit.Must(t, cmd.Run())
		now, err := scan(t.Context(), upper)
		testkit.Must(t, err)
		changed, removed := now.since(before)
		testkit.Equal(t, changed["/c/kept"], len(before) == 0)
		step := t.TempDir()
		testkit.Must(t, copyUpper(t.Context(), upper, step, nil, func(name string) bool { return changed[name] }))
		testkit.Must(t, copyUpper(t.Context(), step, restored, removed, func(string) bool { return true }))
		list := func(dir string) string {
			out, err := exec.Command("sh", "-c",
				`find "$0" -mindepth 1 -printf '%P %y %m %n %l\n' | sort; cat "$0"/c/link`, dir).Output()
			testkit.Must(t, err)
			return string(out)
		}
		testkit.Equal(t, list(restored), list(upper))
		before = now
	}
}
