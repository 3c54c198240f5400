package archive

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

type member struct {
	tar.Header
	content string
}

// members reads "dir/", "file=content", "symlink->target" and "link=>target".
func members(spec string) (list []member) {
	for word := range strings.FieldsSeq(spec) {
		m := member{Header: tar.Header{Name: word, Mode: 0o755, Typeflag: tar.TypeDir}}
		if name, target, ok := strings.Cut(word, "->"); ok {
			m.Name, m.Linkname, m.Typeflag = name, target, tar.TypeSymlink
		} else if name, target, ok := strings.Cut(word, "=>"); ok {
			m.Name, m.Linkname, m.Typeflag = name, target, tar.TypeLink
		} else if !strings.HasSuffix(word, "/") {
			m.Name, m.content, _ = strings.Cut(word, "=")
			m.Typeflag = tar.TypeReg
		}
		list = append(list, m)
	}
	return list
}

func pack(t testkit.Reporter, list []member) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, m := range list {
		m.Size, m.Format = int64(len(m.content)), tar.FormatPAX
		testkit.Must(t, w.WriteHeader(&m.Header))
		_, err := io.WriteString(w, m.content)
		testkit.Must(t, err)
	}
	testkit.Must(t, w.Close())
	return out.Bytes()
}

func unpackLayers(dir string, layers ...[]byte) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	u := NewUnpacker(root)
	defer u.Close()
	for _, layer := range layers {
		if err := u.Layer(context.Background(), bytes.NewReader(layer)); err != nil {
			return err
		}
	}
	return u.Finish()
}

// toText is the inverse of members, except that it leaves out directories that are not empty.
func toText(t *testing.T, dir string) string {
	files := testkit.Snapshot(t, dir)
	names := slices.Sorted(maps.Keys(files))[1:]
	var words []string
	for _, name := range names {
		switch f := files[name]; {
		case f.First != "" && f.First != name:
			words = append(words, name[1:]+"=>"+f.First[1:])
		case f.Mode&unix.S_IFMT == unix.S_IFLNK:
			words = append(words, name[1:]+"->"+f.Content)
		case f.Mode&unix.S_IFMT == unix.S_IFREG:
			content, _ := os.ReadFile(dir + name)
			words = append(words, name[1:]+"="+string(content))
		case !slices.ContainsFunc(names, func(other string) bool { return path.Dir(other) == name }):
			words = append(words, name[1:]+"/")
		}
	}
	return strings.Join(words, " ")
}

func TestLayers(t *testing.T) {
	testkit.NeedRoot(t)
	for name, c := range map[string]struct{ layers, want string }{
		"dots and absolute names": {"../outside/a=1 /b=2 c/../../d=3", "b=2 d=3 outside/a=1"},
		"symlink up":              {"l->../outside l/secret=1", "l->../outside outside/secret=1"},
		"hard link up":            {"l=>../outside/secret", "error"},
		"hard link via symlink":   {"l->../outside h=>l/secret", "error"},
		"file over symlink":       {"l->../outside/secret l=1", "l=1"},
		"whiteout via symlink":    {"l->../outside | l/.wh.secret", "l->../outside"},
		"whiteout of the parent":  {"a/b=1 | a/.wh... .wh.. .wh.", "a/b=1"},
		"absolute symlinks inside": {"run/ var/run->/run lib->usr/lib | var/run/a=1 lib/b=2",
			"lib->usr/lib run/a=1 usr/lib/b=2 var/run->/run"},
		"whiteout after its name":     {"a=old b=old | a=new .wh.a .wh.b", "a=new"},
		"whiteout after its folder":   {"d/old=1 | d/ d/new=2 .wh.d", "d/new=2"},
		"opaque comes last":           {"d/old=1 d/e/old=1 | d/e/new=2 d/.wh..wh..opq", "d/e/new=2"},
		"opaque over symlink":         {"t/keep=1 d->t | d/ d/.wh..wh..opq", "d/ t/keep=1"},
		"opaque before its folder":    {"t/keep=1 d->t | d/.wh..wh..opq d/ d/new=2", "d/new=2 t/keep=1"},
		"whiteout in first layer":     {"a=1 .wh.a .wh..wh..opq", "a=1"},
		"types change":                {"a/b=1 c=2 e->c | a=3 c/ e/", "a=3 c/ e/"},
		"a directory is only implied": {"a=1 c=2 l->c | a/b=3 l/d/e=4", "a/b=3 c=2 l/d/e=4"},
		"one name of a pair":          {"a=old b=>a | a=new", "a=new b=old"},
		"link to an earlier layer":    {"a=1 | b=>a", "a=1 b=>a"},
		"a name twice":                {"a=1 a=>a", "a=1"},
		"symlink loop":                {"a->a a/b=1", "error"},
		"the way in is replaced": {"d/ l->d/../d l/x=1 d->../outside l/secret=2",
			"d->../outside l->d/../d outside/secret=2"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			testkit.Must(t, errors.Join(os.Mkdir(dir+"/outside", 0o755),
				os.WriteFile(dir+"/outside/secret", []byte("mine"), 0o600)))
			before := testkit.Snapshot(t, dir+"/outside")
			var layers [][]byte
			for spec := range strings.SplitSeq(c.layers, "|") {
				layers = append(layers, pack(t, members(spec)))
			}
			got, err := "error", unpackLayers(dir+"/root", layers...)
			if err == nil {
				got = toText(t, dir+"/root")
			}
			if got != c.want {
				t.Errorf("got %s (%v), want %s", got, err, c.want)
			}
			testkit.Same(t, testkit.Snapshot(t, dir+"/outside"), before)
		})
	}
}

func TestUntrustedAttributes(t *testing.T) {
	testkit.NeedRoot(t)
	dir, list := t.TempDir(), members("d/")
	list[0].Uid, list[0].Uname = 1234, "root"
	list[0].PAXRecords = map[string]string{xattrPrefix + "trusted.overlay.redirect": "/etc",
		xattrPrefix + "security.selinux": "x", xattrPrefix + "user.kept": "1"}
	testkit.Must(t, unpackLayers(dir, pack(t, list)))
	if got := testkit.Snapshot(t, dir)["/d"]; got.UID != 1234 || got.Xattrs != `user.kept="1"` {
		t.Errorf("got %+v", got)
	}
	list[0].Uid = 1<<32 - 1
	if unpackLayers(dir, pack(t, list)) == nil {
		t.Error("an owner that means \"unchanged\" is accepted")
	}
}

// drawLayer makes a layer as a builder would, and keeps kinds, the type at each path, up to date.
func drawLayer(t *rapid.T, kinds map[string]byte) (list []member) {
	remove := func(top string, itself bool) {
		maps.DeleteFunc(kinds, func(name string, _ byte) bool {
			return tree.Within(name, top) && (itself || name != top)
		})
	}
	used := map[string]bool{}
	for range rapid.IntRange(1, 14).Draw(t, "entries") {
		var folders, files []string
		for _, name := range slices.Sorted(maps.Keys(kinds)) {
			if kinds[name] == tar.TypeDir {
				folders = append(folders, name)
			} else if kinds[name] == tar.TypeReg {
				files = append(files, name)
			}
		}
		parent := rapid.SampledFrom(append(folders, ".")).Draw(t, "parent")
		name := path.Join(parent, rapid.SampledFrom([]string{"a", "b", "c", "é \xff"}).Draw(t, "name"))
		if slices.ContainsFunc(slices.Collect(maps.Keys(used)),
			func(other string) bool { return tree.Within(other, name) }) {
			continue
		}
		m := member{Header: tar.Header{
			Name: name, Typeflag: rapid.SampledFrom([]byte("55500001236wo")).Draw(t, "type"),
			Mode: rapid.Int64Range(0, 0o7777).Draw(t, "mode"),
			Uid:  rapid.IntRange(0, 70000).Draw(t, "uid"), Gid: rapid.IntRange(0, 3).Draw(t, "gid"),
			ModTime: time.Unix(0, rapid.Int64Range(1e9, 2e18).Draw(t, "time")),
		}}
		switch m.Typeflag {
		case 'w':
			if kinds[name] != 0 {
				remove(name, true)
				used[name], list = true, append(list, members(path.Join(parent, whiteout+"?"))...)
				list[len(list)-1].Name = path.Join(parent, whiteout+path.Base(name))
			}
			continue
		case 'o':
			if kinds[name] == tar.TypeDir {
				remove(name, false)
				used[name], list = true,
					append(list, member{Header: tar.Header{Name: path.Join(name, opaque), Typeflag: tar.TypeReg}})
			}
			continue
		case tar.TypeLink:
			if files = slices.DeleteFunc(files,
				func(file string) bool { return tree.Within(file, name) }); len(files) == 0 {
				continue
			}
			m.Linkname = rapid.SampledFrom(files).Draw(t, "link")
		case tar.TypeSymlink:
			m.Linkname = rapid.SampledFrom([]string{"a", "/b", "../../c"}).Draw(t, "target")
		case tar.TypeChar:
			m.Devmajor, m.Devminor = 1, 3
		case tar.TypeReg:
			m.content = rapid.String().Draw(t, "content")
		}
		if (m.Typeflag == tar.TypeReg || m.Typeflag == tar.TypeDir) && rapid.Bool().Draw(t, "xattr") {
			m.PAXRecords = map[string]string{xattrPrefix + "user." +
				rapid.StringMatching("[xy]").Draw(t, "key"): "value"}
		}
		if m.Typeflag != tar.TypeDir {
			remove(name, true)
		}
		kinds[name], used[name], list = m.Typeflag, true, append(list, m)
	}
	return list
}

func TestRandomLayersUnpackAsUmociDoes(t *testing.T) {
	testkit.NeedRoot(t)
	top := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(top, "")
		testkit.Must(t, err)
		umoci := func(args ...string) {
			cmd := exec.Command("umoci", args...)
			cmd.Dir = dir
			if out, err := cmd.CombinedOutput(); err != nil {
				t.Fatalf("umoci %s: %v\n%s", args, err, out)
			}
		}
		umoci("init", "--layout", "layout")
		umoci("new", "--image", "layout:x")
		var layers [][]byte
		kinds := map[string]byte{}
		for i := range rapid.IntRange(1, 4).Draw(t, "layers") {
			layers = append(layers, pack(t, drawLayer(t, kinds)))
			file := filepath.Join(dir, fmt.Sprint(i, ".tar"))
			testkit.Must(t, os.WriteFile(file, layers[i], 0o600))
			umoci("raw", "add-layer", "--image", "layout:x", file)
		}
		umoci("raw", "unpack", "--image", "layout:x", "theirs")
		testkit.Must(t, unpackLayers(dir+"/ours", layers...))
		ours, theirs := testkit.Snapshot(t, dir+"/ours"), testkit.Snapshot(t, dir+"/theirs")
		// No layer says anything of the root.
		delete(ours, "/")
		delete(theirs, "/")
		testkit.Same(t, ours, theirs)
	})
}

func TestPartitionTableIsNoTar(t *testing.T) {
	// The blanks that stand for the checksum count 256, and these two bytes -256.
	sector := make([]byte, 512)
	sector[440], sector[441] = 0x80, 0x80
	if IsTar(sector) {
		t.Error("it is taken for a tar")
	}
}
