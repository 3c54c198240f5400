// Package tests holds the end-to-end tests, and those that look at the whole repository.
package tests

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/rogpeppe/go-internal/txtar"

	"sdme/lib/testkit"
	"sdme/tests/internal/testhost"
)

// rebootLine in a script reboots its host. The script's files are there again after it.
const rebootLine = "\nreboot-host\n"

func repo(t *testing.T) string {
	t.Helper()
	dir, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// preparations build on this machine what a test host has no compiler for. A script asks for one
// in its first line, as in "# prepare: install".
var preparations = map[string]func() error{"install": prepareOnce("install"), "released": prepareOnce("released")}

func prepareOnce(name string) func() error {
	return sync.OnceValue(func() error {
		cmd := exec.Command("tests/fixtures/prepare-" + name)
		cmd.Dir = ".."
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%w\n%s", err, out)
		}
		return nil
	})
}

func prepareFor(t *testing.T, script string) {
	content, err := os.ReadFile(script)
	testkit.Must(t, err)
	first, _, _ := strings.Cut(string(content), "\n")
	if name, asked := strings.CutPrefix(first, "# prepare: "); asked {
		testkit.Must(t, preparations[name]())
	}
}

// TestScripts gives each transcript a fresh host, and runs TestOnHost there.
func TestScripts(t *testing.T) {
	testkit.NeedRoot(t)
	t.Run("vm", func(t *testing.T) {
		t.Parallel()
		runInVM(t)
	})
	for kind, boot := range map[string]func(string) (*testhost.Host, error){"system": testhost.Namespace,
		"bare": testhost.Bare} {
		anywhere, _ := filepath.Glob("scripts/any/*.txtar")
		own, _ := filepath.Glob("scripts/" + kind + "/*.txtar")
		for _, script := range append(anywhere, own...) {
			t.Run(kind+"-"+strings.TrimSuffix(filepath.Base(script), ".txtar"), func(t *testing.T) {
				t.Parallel()
				prepareFor(t, script)
				host, err := boot(repo(t))
				if err != nil {
					t.Fatal(err)
				}
				defer func() {
					if err := host.Close(); err != nil {
						t.Error(err)
					}
				}()
				runScript(t, host, kind, script)
			})
		}
	}
}

// scriptTimeout is how long a script may take. With SOAK=1, the randomized scripts run far longer.
func scriptTimeout() time.Duration {
	if os.Getenv("SOAK") == "1" {
		return 2 * time.Hour
	}
	return 12 * time.Minute
}

func runScript(t *testing.T, host *testhost.Host, kind, script string) {
	ctx, cancel := context.WithTimeout(t.Context(), scriptTimeout())
	defer cancel()
	content, err := os.ReadFile(script)
	if err != nil {
		t.Fatal(err)
	}
	for part := range strings.Count(string(content), rebootLine) + 1 {
		if part > 0 {
			if err := host.Reboot(ctx); err != nil {
				t.Fatal(err)
			}
		}
		cmd := host.Command(ctx, host.Self, "-test.run=^TestOnHost$",
			"-test.timeout="+(scriptTimeout()-time.Minute).String(),
			"-test.v="+strconv.FormatBool(os.Getenv("SDME_TEST_TRACE") != ""))
		cmd.Env = append(cmd.Env, "SCRIPT="+script, "PART="+strconv.Itoa(part), "KIND="+kind, "REPO="+host.Repo,
			"TMPDIR="+host.Work, "SOAK="+os.Getenv("SOAK"), "RAPID_SEED="+os.Getenv("RAPID_SEED"))
		out, err := cmd.CombinedOutput()
		if t.Logf("%s", out); err != nil {
			t.Fatal(err)
		}
	}
}

// runInVM runs all scripts in scripts/vm in one boot, because booting is slow. It then runs the
// power-cut test.
func runInVM(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*scriptTimeout())
	defer cancel()
	if testhost.Variant() == "selinux" {
		out, err := testhost.InVM(ctx, repo(t), `/opt/sdme/tests/fixtures/under-selinux 2>&1 && echo "all is well"`)
		if t.Log(out); err != nil || !strings.Contains(out, "all is well") {
			t.Fatal(err)
		}
		return
	}
	cuts := map[bool]string{false: "1", true: "10"}[os.Getenv("SOAK") == "1"]
	out, err := testhost.InVM(ctx, repo(t), `cd /opt/sdme/tests; PATH=$PWD/fixtures:$PATH
		for script in scripts/vm/*.txtar; do
			[ -e /var/tmp/cut ] || SCRIPT=$script KIND=vm REPO=/opt/sdme TMPDIR=/var/tmp \
				/opt/self '-test.run=^TestOnHost$' || exit
		done
		power-cut `+cuts+` && echo "all is well"`)
	if t.Log(out); err != nil || !strings.Contains(out, "all is well") {
		t.Fatal(err)
	}
}

// TestOnHost is the half of TestScripts that runs on the test host.
func TestOnHost(t *testing.T) {
	if os.Getenv("SCRIPT") == "" {
		return
	}
	archive, err := txtar.ParseFile(filepath.Join(os.Getenv("REPO"), "tests", os.Getenv("SCRIPT")))
	if err != nil {
		t.Fatal(err)
	}
	// Earlier parts become blank lines, so that a failure has the right line number.
	part, _ := strconv.Atoi(os.Getenv("PART"))
	parts := strings.Split(string(archive.Comment), rebootLine)
	skipped := strings.Count(strings.Join(parts[:part], ""), "\n") + 2*part
	archive.Comment = []byte(strings.Repeat("\n", skipped) + parts[part] + "\n")
	work, err := os.MkdirTemp("", "")
	if err != nil {
		t.Fatal(err)
	}
	script := filepath.Join(work, filepath.Base(os.Getenv("SCRIPT")))
	if err := os.WriteFile(script, txtar.Format(archive), 0o644); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(work, 0o755); err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Files: []string{script}, WorkdirRoot: work, Setup: setUp, Cmds: commands, RequireExplicitExec: true,
		Condition: hostCondition,
	})
}

// setUp gives scripts $REPO, $DEBIAN (a bootable tree), $DATA (the data
// directory) and $UNITS (where sdme's units go). Bare ones also get $KERNEL and $SELF, this program.
func setUp(env *testscript.Env) error {
	for _, name := range []string{"REPO", "DEBIAN", "KERNEL", "SELF", "SOAK", "RAPID_SEED"} {
		env.Setenv(name, os.Getenv(name))
	}
	env.Setenv("HOME", filepath.Join(env.WorkDir, ".tmp"))
	env.Setenv("LANG", "C.UTF-8")
	if os.Getenv("KIND") != "bare" {
		env.Setenv("DATA", "/var/lib/sdme")
		env.Setenv("UNITS", "/etc/systemd/system")
		return nil
	}
	data, config := filepath.Join(env.WorkDir, "data"), filepath.Join(env.WorkDir, "sdme.conf")
	env.Setenv("DATA", data)
	env.Setenv("UNITS", data+"/manager/units")
	env.Setenv("SDME_CONFIG", config)
	return os.WriteFile(config, []byte("datadir = "+strconv.Quote(data)+"\n"), 0o600)
}
