package tree

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sdme/lib/testkit"
)

func openTree(t *testing.T, dir string) *Root {
	root, err := OpenRoot(dir)
	testkit.Must(t, err)
	t.Cleanup(func() { root.Close() })
	return root
}

func TestPathsNeverLeaveTheRoot(t *testing.T) {
	outside := testkit.TempTree(t, map[string]string{"secret": "host"})
	dir := testkit.TempTree(t, map[string]string{
		"secret": "inside", "absolute": "-> " + outside, "up": "-> ../../../..", "loop": "-> loop",
	})
	root := openTree(t, dir)
	for _, name := range []string{"/up/secret", "../../secret"} {
		content, err := root.ReadFile(name, 100)
		testkit.Must(t, err)
		testkit.Equal(t, string(content), "inside")
	}
	testkit.Must(t, root.WriteFile("/absolute/secret", []byte("new"), 0o600))
	testkit.Equal(t, testkit.Content(outside+"/secret"), "host")
	testkit.Equal(t, testkit.Content(dir+outside+"/secret"), "new")
	_, err := root.Resolve("/loop/x")
	testkit.Equal(t, errors.Is(err, unix.ELOOP), true)
}

func TestReadFileRefusesWhatCouldBlockOrFillMemory(t *testing.T) {
	dir := testkit.TempTree(t, map[string]string{"large": "12345"})
	testkit.Must(t, unix.Mkfifo(dir+"/fifo", 0o600))
	_, err := openTree(t, dir).ReadFile("/fifo", 100)
	testkit.Contains(t, err, "not a regular file")
	_, err = openTree(t, dir).ReadFile("/large", 4)
	testkit.Contains(t, err, "larger than 4 bytes")
}

func TestWalkAndWriteCopyATreeExactly(t *testing.T) {
	from, to := testkit.TempTree(t, map[string]string{"a/b": "text", "a/link": "-> /nowhere", "empty/": ""}),
		t.TempDir()
	testkit.Must(t, errors.Join(os.Link(from+"/a/b", from+"/twin"), os.Truncate(from+"/a/b", 1<<20),
		os.Chmod(from+"/a", 0o750)))
	_, err := Fill(to, func(sink Sink) error { return Walker{}.Walk(t.Context(), openTree(t, from), "/", "/", sink) })
	testkit.Must(t, err)
	testkit.Same(t, testkit.Snapshot(t, to), testkit.Snapshot(t, from))
}

func TestAtomicReplacementKeepsTheOldFileAfterAFailure(t *testing.T) {
	dir := testkit.TempTree(t, map[string]string{"file": "old"})
	w := NewWriter(openTree(t, dir))
	defer w.Close()
	w.ReplaceAtomically = true
	err := w.Add(&Entry{Path: "/file", Mode: unix.S_IFREG | 0o644, Size: 100}, strings.NewReader("cut short"))
	testkit.Equal(t, errors.Is(err, io.ErrUnexpectedEOF), true)
	names, _ := w.root.ReadDir("/")
	testkit.Equal(t, fmt.Sprint(names, testkit.Content(dir+"/file")), "[file]old")
}

func TestRemoveAllFollowsNoSymlinkAtAnyDepth(t *testing.T) {
	outside := testkit.TempTree(t, map[string]string{"kept": "x"})
	dir := testkit.TempTree(t,
		map[string]string{"top/" + strings.Repeat("d/", 2*maxOpenDepth) + "link": "-> " + outside})
	testkit.Must(t, RemoveAll(dir+"/top"))
	testkit.Equal(t, Identify(dir+"/top"), "")
	testkit.Equal(t, testkit.Content(outside+"/kept"), "x")
}

func TestIDFollowsTheFileAndNotItsName(t *testing.T) {
	dir := testkit.TempTree(t, map[string]string{"a/": ""})
	id := Identify(dir + "/a")
	testkit.Must(t, os.Rename(dir+"/a", dir+"/b"))
	testkit.Equal(t, Identify(dir+"/b"), id)
	testkit.Must(t, errors.Join(os.Mkdir(dir+"/c", 0o700), os.Remove(dir+"/b"), os.Rename(dir+"/c", dir+"/b")))
	testkit.Equal(t, Identify(dir+"/b") == id, false)
}
