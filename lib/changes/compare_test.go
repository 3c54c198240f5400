package changes

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"sdme/lib/layer"
	"sdme/lib/mount"
	"sdme/lib/testkit"
)

// scramble makes random changes under dir. It does not matter that many of them fail.
func scramble(t *rapid.T, dir string, steps int) {
	fresh := rapid.StringMatching(`(/[abc]){1,3}`)
	for range steps {
		existing := rapid.SampledFrom(slices.Sorted(maps.Keys(testkit.Snapshot(t, dir))))
		old, at := dir+existing.Draw(t, "old"), dir+fresh.Draw(t, "new")
		switch rapid.SampledFrom([]string{"mkdir", "mkdir", "write", "write", "remove", "empty", "rename", "rename",
			"chmod", "chown", "touch", "xattr", "symlink", "link"}).Draw(t, "step") {
		case "mkdir":
			_ = os.MkdirAll(at, 0o755)
		case "write":
			_ = os.WriteFile(at, []byte(rapid.StringMatching("[xy]{0,2}").Draw(t, "content")), 0o644)
		case "remove":
			if old != dir+"/" {
				_ = os.RemoveAll(old)
			}
		case "empty":
			_ = errors.Join(os.RemoveAll(at), os.Mkdir(at, 0o755))
		case "rename":
			_ = unix.Rename(old, at)
		case "chmod":
			_ = os.Chmod(old, rapid.SampledFrom([]os.FileMode{0o644, 0o755}).Draw(t, "mode"))
		case "chown":
			_ = os.Lchown(old, rapid.IntRange(0, 1).Draw(t, "owner"), 0)
		case "touch":
			_ = os.Chtimes(old, time.Unix(1, 0), time.Unix(1, 0))
		case "xattr":
			_ = unix.Lsetxattr(old, "user.note", []byte("x"), 0)
		case "symlink":
			_ = os.Symlink(rapid.SampledFrom([]string{"a", "b"}).Draw(t, "target"), at)
		case "link":
			_ = os.Link(old, at)
		}
	}
}

// overlay changes a real overlay at random, and returns its layer and what it then shows.
func overlay(t *rapid.T, lower, dir string) ([]layer.Layer, map[string]testkit.File) {
	var open []*os.File
	for _, path := range []string{lower, dir + "/upper", dir + "/work", dir + "/merged"} {
		testkit.Must(t, os.MkdirAll(path, 0o755))
		f, err := os.Open(path)
		testkit.Must(t, err)
		defer f.Close()
		open = append(open, f)
	}
	testkit.Must(t, mount.Overlay{Lower: open[0], Upper: open[1], Work: open[2], Volatile: true}.Mount(open[3]))
	defer func() { testkit.Must(t, unix.Unmount(dir+"/merged", 0)) }()
	scramble(t, dir+"/merged", rapid.IntRange(0, 25).Draw(t, "changes"))
	return []layer.Layer{{Point: "/", Lower: lower, Dir: dir}}, testkit.Snapshot(t, dir+"/merged")
}

func check(t *rapid.T, from, to []layer.Layer, fromUpper bool, before, after map[string]testkit.File) {
	want, got := map[string]string{}, map[string]string{}
	for name := range before {
		want[name] = "D"
	}
	for name, now := range after {
		was, existed := before[name]
		was.Mtime, was.First = now.Mtime, now.First
		if want[name] = "M"; !existed {
			want[name] = "A"
		} else if was == now {
			delete(want, name)
		}
	}
	a, err := Open(from, fromUpper)
	testkit.Must(t, err)
	defer a.Close()
	b, err := Open(to, true)
	testkit.Must(t, err)
	defer b.Close()
	testkit.Must(t, Comparison{Visit: func(c Change) error {
		got[c.Path] = c.Kind()
		return nil
	}}.Run(context.Background(), a, b))
	if !maps.Equal(got, want) {
		t.Fatalf("\n got %v\nwant %v", got, want)
	}
}

func TestAgreesWithAPlainWalk(t *testing.T) {
	testkit.NeedRoot(t)
	top := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(top, "")
		testkit.Must(t, err)
		for _, base := range []string{"/one", "/two"} {
			testkit.Must(t, os.Mkdir(dir+base, 0o755))
			scramble(t, dir+base, 25)
		}
		first, firstShows := overlay(t, dir+"/one", dir+"/first")
		second, secondShows := overlay(t, dir+rapid.SampledFrom([]string{"/one", "/two"}).Draw(t, "base"),
			dir+"/second")
		check(t, first, first, false, testkit.Snapshot(t, dir+"/one"), firstShows)
		check(t, first, second, true, firstShows, secondShows)
	})
}
