package swap

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

// sample replaces one file, adds one and deletes a directory, in a temporary tree.
func sample(t *testing.T) (dir string, tx *Transaction, stage func() error) {
	dir = testkit.TempTree(t, map[string]string{"replaced": "old", "deleted/file": "old"})
	root, err := tree.OpenRoot(dir)
	testkit.Must(t, err)
	t.Cleanup(func() { root.Close() })
	tx = &Transaction{Root: root, Journal: filepath.Join(t.TempDir(), "journal"), Steps: []Step{
		{Path: "/replaced", Had: true, Has: true}, {Path: "/deleted", Had: true}, {Path: "/added", Has: true},
	}}
	return dir, tx, func() error {
		stager := &Stager{Root: root}
		for _, step := range []Step{tx.Steps[0], tx.Steps[2]} {
			e := tree.Entry{Path: step.Path, Mode: unix.S_IFREG | 0o644, UID: os.Getuid(), GID: os.Getgid(), Size: 3}
			testkit.Must(t, stager.Add(step, e, strings.NewReader("new")))
		}
		return stager.Close()
	}
}

func TestOldFilesEndUpUnderTheTemporaryNames(t *testing.T) {
	dir, tx, stage := sample(t)
	testkit.Must(t, tx.Run(t.Context(), stage))
	for path, want := range map[string]string{"/replaced": "new", "/added": "new",
		tx.Steps[0].TempPath(): "old", tx.Steps[1].TempPath() + "/file": "old"} {
		testkit.Equal(t, testkit.Content(dir+path), want)
	}
	testkit.Must(t, tx.RemoveTemps())
	names, _ := filepath.Glob(dir + "/*")
	testkit.Equal(t, names, []string{dir + "/added", dir + "/replaced"})
}

func TestAFileInTheWayRollsEverythingBack(t *testing.T) {
	dir, tx, stage := sample(t)
	err := tx.Run(t.Context(), func() error {
		return errors.Join(stage(), os.WriteFile(dir+"/added", []byte("theirs"), 0o644))
	})
	testkit.Equal(t, errors.Is(err, ErrRolledBack), true)
	for path, want := range map[string]string{"/replaced": "old", "/deleted/file": "old", "/added": "theirs"} {
		testkit.Equal(t, testkit.Content(dir+path), want)
	}
	names, _ := filepath.Glob(dir + "/.sdme*")
	testkit.Equal(t, len(names), 0)
}

func TestAfterACrashTheJournalTellsWhichStepsWereMade(t *testing.T) {
	for count := range 4 {
		_, tx, stage := sample(t)
		for i := range tx.Steps {
			tx.Steps[i].Temp = ".sdme-" + tx.Steps[i].Path[1:]
		}
		testkit.Must(t, errors.Join(stage(), tx.prepare(t.Context())))
		for _, step := range tx.Steps[:count] {
			testkit.Must(t, tx.swap(step, true))
		}
		var calls [][]Step
		for range 2 { // the second time is after another crash, with the temporary files gone
			resumed, err := Resume(tx.Root, tx.Journal)
			testkit.Must(t, err)
			testkit.Must(t, resumed.Settle(func(made []Step) error { calls = append(calls, made); return nil }))
			testkit.Must(t, resumed.RemoveTemps())
		}
		testkit.Equal(t, calls, [][]Step{tx.Steps[:count]})
	}
}
