package txn

import (
	"os"
	"path/filepath"
	"testing"
)

func TestSweepSparesTheLiving(t *testing.T) {
	dir := t.TempDir()
	final := filepath.Join(dir, "tree")
	for _, content := range []string{"first", "second"} {
		dead, err := Begin(final, "test")
		if err != nil {
			t.Fatal(err)
		}
		dead.File.Close()
		live, err := Begin(final, "test")
		if err != nil {
			t.Fatal(err)
		}
		if removed, err := Sweep(dir); err != nil || len(removed) != 1 || removed[0] != dead.Path {
			t.Fatalf("swept %q, %v", removed, err)
		}
		if err := os.MkdirAll(filepath.Join(live.Path, "root", content), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := live.Place(filepath.Join(live.Path, "root")); err != nil {
			t.Fatal(err)
		}
		live.Abort()
		top, _ := os.ReadDir(dir)
		inside, _ := os.ReadDir(final)
		if len(top) != 1 || len(inside) != 1 || inside[0].Name() != content {
			t.Fatalf("after the commit: %v holding %v", top, inside)
		}
	}
}
