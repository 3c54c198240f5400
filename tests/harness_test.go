package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"sdme/lib/testkit"
)

// recorder stands in for testing.T, so that a script's failure can be observed.
type recorder struct{ failed bool }

func (r *recorder) Skip(...any)   { r.FailNow() }
func (r *recorder) Fatal(...any)  { r.FailNow() }
func (r *recorder) Parallel()     {}
func (r *recorder) Log(...any)    {}
func (r *recorder) Verbose() bool { return false }
func (r *recorder) FailNow()      { r.failed = true; panic(r) }
func (r *recorder) Run(_ string, run func(testscript.T)) {
	defer func() {
		if p := recover(); p != nil && p != r {
			panic(p)
		}
	}()
	run(r)
}

func TestHarnessFailsWhenACheckDoesNotHold(t *testing.T) {
	t.Setenv("PATH", repo(t)+"/tests/fixtures:"+os.Getenv("PATH"))
	for script, passes := range map[string]bool{
		"exits 3 sh -c 'exit 3'":                 true,
		"! exits 3 sh -c 'exit 3'":               false,
		"! term key Enter":                       false,
		"[bare] exec true":                       true,
		"[baer] exec false":                      false,
		"sh 'false | cat'":                       false,
		"! sh 'echo a | grep b'":                 true,
		"! sh 'grep b missing'":                  false,
		"script a.sh\n-- a.sh --\ntrue | cat\n":  true,
		"script a.sh\n-- a.sh --\nfalse | cat\n": false,
		"sh 'echo a | lacks b'":                  true,
		"sh 'echo a | lacks a; true'":            false,
		"sh 'echo a > f; lacks a f missing'":     false,
	} {
		file := filepath.Join(t.TempDir(), "script.txtar")
		testkit.Must(t, os.WriteFile(file, fmt.Appendln(nil, script), 0o644))
		var result recorder
		testscript.RunT(&result, testscript.Params{Files: []string{file}, Cmds: commands, Condition: hostCondition})
		if result.failed == passes {
			t.Errorf("%q: passed is %v, want %v", script, !result.failed, passes)
		}
	}
}

// Two habits make a check that cannot fail: bash without pipefail, and a negated command, whose
// result "set -e" ignores.
func TestScriptsHaveNoChecksThatCannotFail(t *testing.T) {
	files, _ := filepath.Glob("scripts/*/*.txtar")
	if len(files) == 0 {
		t.Fatal("found no scripts")
	}
	suspect := regexp.MustCompile(`^exec bash |bash -ec |(^sh '|^\t+|[;{] )! (grep|ls|sdme|ip) `)
	for _, file := range files {
		content, err := os.ReadFile(file)
		testkit.Must(t, err)
		for i, line := range strings.Split(string(content), "\n") {
			if suspect.MatchString(line) {
				t.Errorf("%s:%d: use script, bash -eo pipefail or lacks: %s", file, i+1, line)
			}
		}
	}
}
