package tests

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// commands are the commands that scripts have besides testscript's own.
var commands = map[string]func(*testscript.TestScript, bool, []string){
	"exits":      notNegated(exits),
	"sh":         shell,
	"script":     notNegated(script),
	"eventually": eventually,
	"keep":       notNegated(keep),
	"term":       notNegated(term),
	"no-trace":   notNegated(noTrace),
}

// notNegated wraps a command for which "!" has no meaning, so that it is refused and not ignored.
func notNegated(run func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated {
			ts.Fatalf("this command cannot be negated")
		}
		run(ts, args)
	}
}

// hostCondition evaluates [system], [bare] and [vm]. Any other name is an error, because a
// misspelled condition would silently skip its line.
func hostCondition(name string) (bool, error) {
	if !slices.Contains([]string{"system", "bare", "vm"}, name) {
		return false, fmt.Errorf("unknown condition %q", name)
	}
	return name == os.Getenv("KIND"), nil
}

// asExpected reports whether a line of bash succeeded or, if negated, exited with 1. Any other
// exit code means that the check itself is broken, such as grep's 2 for a missing file.
func asExpected(err error, negated bool) bool {
	if exit := new(exec.ExitError); negated {
		return errors.As(err, &exit) && exit.ExitCode() == 1
	}
	return err == nil
}

// script FILE ARGS... runs a bash script in which a failure anywhere in a pipeline counts.
func script(ts *testscript.TestScript, args []string) {
	ts.Check(ts.Exec("bash", append([]string{"-o", "pipefail"}, args...)...))
}

// exits CODE COMMAND... runs a command that must end with that code.
func exits(ts *testscript.TestScript, args []string) {
	code := 0
	if err, exit := ts.Exec(args[1], args[2:]...), new(exec.ExitError); errors.As(err, &exit) {
		code = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// [!] sh LINE runs a line of bash, in which any failure counts.
func shell(ts *testscript.TestScript, negated bool, args []string) {
	if err := ts.Exec("bash", "-eo", "pipefail", "-c", strings.Join(args, " ")); !asExpected(err, negated) {
		ts.Fatalf("unexpected result: %v", err)
	}
}

func poll(ts *testscript.TestScript, done func() bool, failure func() string) {
	for deadline := time.Now().Add(min(scriptTimeout()/3, 5*time.Minute)); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("%s", failure())
		}
	}
}

// quietly runs a command without adding to the log, as polling would flood it.
func quietly(ts *testscript.TestScript, argv ...string) (string, error) {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = ts.MkAbs(".")
	for _, name := range []string{"PATH", "HOME", "LANG", "WORK", "DATA", "UNITS", "DEBIAN", "REPO", "SDME_CONFIG"} {
		cmd.Env = append(cmd.Env, name+"="+ts.Getenv(name))
	}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// [!] eventually LINE repeats a line of bash until it succeeds, or until it fails.
func eventually(ts *testscript.TestScript, negated bool, args []string) {
	var out string
	poll(ts, func() bool {
		var err error
		out, err = quietly(ts, "bash", "-eo", "pipefail", "-c", strings.Join(args, " "))
		return asExpected(err, negated)
	}, func() string { return "it never happened; last output:\n" + out })
}

// keep NAME stores the last stdout, with surrounding spaces removed, in a variable.
func keep(ts *testscript.TestScript, args []string) {
	value := strings.TrimSpace(ts.ReadFile("stdout"))
	if value == "" {
		ts.Fatalf("stdout is empty")
	}
	ts.Setenv(args[0], value)
}

// term open | clear | type LINE | key KEY | resize COLUMNS ROWS | shows REGEXP drives bash
// in tmux. "paints" is "shows" with the escape codes of colors.
func term(ts *testscript.TestScript, args []string) {
	tmux := func(args ...string) string {
		out, err := quietly(ts, append([]string{"tmux", "-S", "/run/test-terminal", "-f", os.DevNull}, args...)...)
		if err != nil {
			ts.Fatalf("tmux: %v: %s", err, out)
		}
		return out
	}
	switch args[0] {
	case "open":
		tmux("new-session", "-d", "-x", "160", "-y", "50", "env", "PS1=outside> ", "bash", "--norc")
		term(ts, []string{"shows", "outside>"})
	case "clear":
		term(ts, []string{"type", "clear"})
		term(ts, []string{"shows", `\Aoutside>\z`})
	case "type":
		tmux("send-keys", "-l", args[1])
		tmux("send-keys", "Enter")
	case "key":
		tmux("send-keys", args[1])
	case "resize":
		tmux("resize-window", "-x", args[1], "-y", args[2])
	case "shows", "paints":
		flags := map[string]string{"shows": "-p", "paints": "-pe"}[args[0]]
		pattern, screen := regexp.MustCompile("(?m)"+args[1]), ""
		poll(ts, func() bool {
			screen = strings.TrimSpace(tmux("capture-pane", flags))
			return pattern.MatchString(screen)
		}, func() string { return "the terminal shows:\n" + screen })
	default:
		ts.Fatalf("unknown action %q", args[0])
	}
}

// no-trace NAME checks that no mount, unit, machine or file of a container is left.
func noTrace(ts *testscript.TestScript, args []string) {
	name := regexp.MustCompile(`[/@.]` + args[0] + `\b`)
	out, err := quietly(ts, "sdme", "host", "exec", "sh", "-ec",
		"cat /proc/self/mountinfo; systemctl list-units --all 'sdme*'; find /run/systemd/machines "+
			"/run/systemd/nspawn /run/sdme -xdev || true")
	if err != nil || name.MatchString(strings.ReplaceAll(out, ts.Getenv("WORK"), "")) {
		ts.Fatalf("%s is still known (%v):\n%s", args[0], err, out)
	}
	for _, dir := range []string{ts.Getenv("DATA"), ts.Getenv("UNITS")} {
		ts.Check(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			within := strings.TrimPrefix(path, dir)
			if err == nil && name.MatchString(within) {
				return errors.New(path + " is left")
			} else if err == nil && entry.IsDir() && strings.Count(within, "/") >= 3 {
				return fs.SkipDir
			}
			return nil
		}))
	}
}
