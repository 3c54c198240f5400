// Package testkit holds what the tests of several modules need.
package testkit

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// NeedRoot skips a test that cannot run, unless every test has to.
func NeedRoot(t testing.TB) {
	t.Helper()
	if !testing.Short() && os.Geteuid() == 0 {
		return
	}
	if os.Getenv("SDME_TEST_ALL") != "" {
		t.Fatal("this test needs root, and may not be skipped")
	}
	t.Skip("run with: sudo make test")
}

// Reporter is the part of testing.T that rapid.T has too.
type Reporter interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Must ends a test on an error.
func Must(t Reporter, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// File describes everything that can be observed about one path.
type File struct {
	Mode, UID, GID uint32
	Mtime          int64
	// Content is a file's digest, a symlink's target or a device's number.
	Content, Xattrs string
	// First is the first name of the same inode.
	First string
}

// Snapshot describes a tree by a plain walk that shares no code with the product.
func Snapshot(t Reporter, dir string) map[string]File {
	t.Helper()
	files, first := map[string]File{}, map[uint64]string{}
	Must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		var st unix.Stat_t
		Must(t, err)
		Must(t, unix.Lstat(path, &st))
		name := filepath.Join("/", strings.TrimPrefix(path, dir))
		f := File{Mode: st.Mode, UID: st.Uid, GID: st.Gid, Mtime: st.Mtim.Nano(), Xattrs: xattrs(t, path)}
		switch st.Mode & unix.S_IFMT {
		case unix.S_IFDIR:
			files[name] = f
			return nil
		case unix.S_IFREG:
			data, err := os.ReadFile(path)
			Must(t, err)
			f.Content = fmt.Sprintf("%d:%.8x", len(data), sha256.Sum256(data))
		case unix.S_IFLNK:
			f.Content, err = os.Readlink(path)
		default:
			f.Content = fmt.Sprint(st.Rdev)
		}
		if first[st.Ino] == "" {
			first[st.Ino] = name
		}
		f.First = first[st.Ino]
		files[name] = f
		return err
	}))
	return files
}

func xattrs(t Reporter, path string) string {
	buf := make([]byte, 4096)
	n, err := unix.Llistxattr(path, buf)
	Must(t, err)
	var all []string
	for name := range strings.FieldsFuncSeq(string(buf[:n]), func(r rune) bool { return r == 0 }) {
		n, err := unix.Lgetxattr(path, name, buf)
		Must(t, err)
		all = append(all, fmt.Sprintf("%s=%q", name, buf[:n]))
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

// Same ends a test unless two snapshots are equal.
func Same(t Reporter, got, want map[string]File) {
	t.Helper()
	for _, side := range []map[string]File{got, want} {
		for name := range side {
			if got[name] != want[name] {
				t.Fatalf("%q:\n got %+v\nwant %+v", name, got[name], want[name])
			}
		}
	}
}

// WriteTree creates files under dir. A content that starts with "-> " makes a symlink, and a name
// that ends with a slash makes a directory.
func WriteTree(t Reporter, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if target, isLink := strings.CutPrefix(content, "-> "); isLink {
			Must(t, os.Symlink(target, path))
		} else if strings.HasSuffix(name, "/") {
			Must(t, os.MkdirAll(path, 0o755))
		} else {
			Must(t, os.WriteFile(path, []byte(content), 0o644))
		}
	}
}

// TempTree returns a new temporary directory with the files that WriteTree creates.
func TempTree(t testing.TB, files map[string]string) string {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	Must(t, err)
	WriteTree(t, dir, files)
	return dir
}

// Content returns the content of a file, or "(missing)".
func Content(path string) string {
	content, err := os.ReadFile(path)
	if err != nil {
		return "(missing)"
	}
	return string(content)
}

// Equal ends a test unless two values print alike.
func Equal(t Reporter, got, want any) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("got %q, want %q", fmt.Sprint(got), fmt.Sprint(want))
	}
}

// Contains ends a test unless a value, such as an error, prints with each of the parts in it.
func Contains(t Reporter, got any, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(fmt.Sprint(got), part) {
			t.Fatalf("%q does not contain %q", fmt.Sprint(got), part)
		}
	}
}

// Notes collects the warnings that are meant for the user.
type Notes struct{ Warnings []string }

func (n *Notes) Warnf(format string, args ...any) {
	n.Warnings = append(n.Warnings, fmt.Sprintf(format, args...))
}
func (n *Notes) Debugf(string, ...any) {}
