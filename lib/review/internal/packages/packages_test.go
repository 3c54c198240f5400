package packages

import (
	"compress/gzip"
	"io"
	"os"
	"strings"
	"testing"

	"sdme/lib/testkit"
)

type files map[string]string

func (f files) ReadFile(name string, _ int64) []byte {
	if content, found := f[name]; found {
		return []byte(content)
	}
	return nil
}

func (f files) List(dir string) []string { return strings.Fields(f[dir]) }

// rpmDatabase reads a database that rpm 4.18 has written. Its packages are empty but for a description of
// growing length, so that the table has interior and overflow pages.
func rpmDatabase(t testing.TB, name string) string {
	f, err := os.Open("testdata/" + name + ".sqlite.gz")
	testkit.Must(t, err)
	defer f.Close()
	plain, err := gzip.NewReader(f)
	testkit.Must(t, err)
	content, err := io.ReadAll(plain)
	testkit.Must(t, err)
	return string(content)
}

func TestCompare(t *testing.T) {
	dpkg := func(name, version, status string) string {
		return "Package: " + name + "\nStatus: install ok " + status + "\nVersion: " + version +
			"\nDescription: x\n Package: decoy\n\n"
	}
	const status, apk, pacman = "/var/lib/dpkg/status", "/lib/apk/db/installed", "/var/lib/pacman/local"
	want := []Change{{"gone", "removed", "1-1", ""}, {"new-one", "added", "", "3-1"},
		{"up", "upgraded", "1.9-1", "1.10-1"}}
	for manager, sides := range map[string][2]files{
		"dpkg": {{status: dpkg("gone", "1-1", "installed") + dpkg("up", "1.9-1", "installed")},
			{status: dpkg("gone", "1-1", "config-files") + dpkg("up", "1.10-1", "installed") +
				dpkg("new-one", "3-1", "half-configured")}},
		"apk":    {{apk: "P:gone\nV:1-1\n\nP:up\nV:1.9-1\n\n"}, {apk: "P:up\nV:1.10-1\n\nP:new-one\nV:3-1\n\n"}},
		"pacman": {{pacman: "ALPM_DB_VERSION gone-1-1 up-1.9-1"}, {pacman: "ALPM_DB_VERSION new-one-3-1 up-1.10-1"}},
		"rpm": {{"/var/lib/rpm/rpmdb.sqlite": rpmDatabase(t, "before")},
			{"/var/lib/rpm/rpmdb.sqlite": rpmDatabase(t, "after")}},
	} {
		got, err := Compare(manager, sides[0], sides[1])
		testkit.Must(t, err)
		testkit.Equal(t, got, want)
	}
	_, err := Compare("rpm", files{}, files{"/var/lib/rpm/Packages": "x"})
	testkit.Contains(t, err, "only in the SQLite format")
}

func TestVersionsAreOrdered(t *testing.T) {
	ordered := strings.Fields("1~rc1 1 1-1 1-2 1a 1+b1 1.2 1.10 02 10 1:0.1")
	for i, a := range ordered {
		for _, b := range ordered[i+1:] {
			if compareVersions(a, b) >= 0 || compareVersions(b, a) <= 0 {
				t.Errorf("%s is not before %s", a, b)
			}
		}
	}
}

// A container can write anything into its database. Reading it must end without a panic, and find no
// more packages than there is room for.
func FuzzRPM(f *testing.F) {
	db := rpmDatabase(f, "before")
	f.Add(uint32(0), []byte{0})
	f.Add(uint32(100), []byte{5, 0, 0, 0xff})
	f.Fuzz(func(t *testing.T, at uint32, damage []byte) {
		content := []byte(db)
		copy(content[int(at)%len(content):], damage)
		if list, _ := readRPM(files{"/var/lib/rpm/rpmdb.sqlite": string(content)}); len(list) > len(content) {
			t.Errorf("%d packages", len(list))
		}
	})
}
