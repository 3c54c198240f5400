package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func file(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "sdme.conf")
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestSetKeepsTheRest(t *testing.T) {
	const hook = "distros.debian.import_prehook"
	for _, c := range []struct{ before, key, value, after string }{
		{"", "interactive", "no", "interactive = false\n"},
		{"# why\ntasks_max = 50\nx = 1", "tasks_max", "60", "# why\ntasks_max = 60\nx = 1\n"},
		{"a = 1\n\n[other]\ndatadir = 2\n", "datadir", "/d/", "a = 1\ndatadir = \"/d\"\n\n[other]\ndatadir = 2\n"},
		{"[distros.debian]\nimport_prehook = [\n  'a',\n]\n", hook, `["b \"c\""]`,
			"[distros.debian]\nimport_prehook = [\"b \\\"c\\\"\"]\n"},
		{"[distros]\n", hook, "[ -e x ] || y", "[distros]\ndebian.import_prehook = [\"[ -e x ] || y\"]\n"},
		{"", hook, "[]", hook + " = []\n"},
	} {
		path := file(t, c.before)
		if err := Set(path, c.key, c.value); err != nil {
			t.Errorf("%q: %v", c.before, err)
		}
		if got, _ := os.ReadFile(path); string(got) != c.after {
			t.Errorf("got %q, want %q", got, c.after)
		}
	}
}

func TestLoad(t *testing.T) {
	cfg, warnings, err := Load(file(t,
		"\ufeffinteractive = 'no'\r\nhost_rootfs_opaque_dirs = ['/a', '/b']\r\nlater = "+
			"1\r\n[distros.arch]\r\nimport_prehook = []\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	hook, set := cfg.Hook("arch", "import_prehook")
	if cfg.Interactive || !slices.Equal(cfg.HostOpaqueDirs, []string{"/a", "/b"}) || len(warnings) != 1 || !set ||
		len(hook) != 0 {
		t.Errorf("got %+v, %q", cfg, warnings)
	}
}

func TestErrorsNeverShowTheToken(t *testing.T) {
	for _, content := range []string{"docker_token = hunter2", "docker_token = \"hunter2"} {
		if _, _, err := Load(file(t, content)); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestEveryKeyIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, k := range new(Config).keys() {
		row := "| `" + k.name + "` | " + k.initial
		if k.kind == commands {
			row = "| `distros.FAMILY" + filepath.Ext(k.name) + "` |"
		}
		if !strings.Contains(string(page), row) {
			t.Errorf("no row starts with %s", row)
		}
	}
}
