// Package packages reads the databases of package managers. It runs no program to do so, and trusts
// nothing in them.
package packages

import (
	"cmp"
	"slices"
	"strings"

	"sdme/lib/tree"
)

// maxFile is the size of the largest database that is read.
const maxFile = 1 << 30

// Files is one side of a comparison.
type Files interface {
	// ReadFile returns nothing for a path that is not a regular file.
	ReadFile(name string, limit int64) []byte
	List(dir string) []string
}

// Change is a package that was added, removed, upgraded or downgraded.
type Change struct {
	Name   string `json:"name"`
	Change string `json:"change"`
	From   string `json:"from"`
	To     string `json:"to"`
}

// installed is one package. Several may have one name, if they differ in version or architecture.
type installed struct{ name, version, arch string }

var rpmDirs = []string{"/usr/lib/sysimage/rpm", "/var/lib/rpm", "/usr/share/rpm"}

var managers = []struct {
	name string
	dirs []string
	read func(Files) ([]installed, error)
}{
	{"dpkg", []string{"/var/lib/dpkg"}, readDpkg},
	{"rpm", rpmDirs, readRPM},
	{"pacman", []string{"/var/lib/pacman/local"}, readPacman},
	{"apk", []string{"/lib/apk/db", "/usr/lib/apk/db", "/etc/apk/world"}, readApk},
}

// ManagerOf names the package manager whose database a path is part of. It is empty for any other path.
func ManagerOf(path string) string {
	for _, m := range managers {
		if slices.ContainsFunc(m.dirs, func(dir string) bool { return tree.Within(path, dir) }) {
			return m.name
		}
	}
	return ""
}

// Compare lists, by name, the packages in which one manager's databases differ.
func Compare(manager string, from, to Files) ([]Change, error) {
	var sides [2][]installed
	for _, m := range managers {
		for i, side := range []Files{from, to} {
			var err error
			if m.name != manager {
				break
			} else if sides[i], err = m.read(side); err != nil {
				return nil, err
			}
		}
	}
	gone, came := without(sides[0], sides[1]), without(sides[1], sides[0])
	var changes []Change
	for _, p := range came {
		change := Change{Name: p.name, Change: "added", To: p.version}
		if i := slices.IndexFunc(gone, func(old installed) bool {
			return old.name == p.name && (old.arch == p.arch || old.version != p.version)
		}); i >= 0 {
			if change.Change, change.From = "upgraded", gone[i].version; compareVersions(change.From, change.To) > 0 {
				change.Change = "downgraded"
			}
			gone = slices.Delete(gone, i, i+1)
		}
		changes = append(changes, change)
	}
	for _, p := range gone {
		changes = append(changes, Change{Name: p.name, Change: "removed", From: p.version})
	}
	slices.SortStableFunc(changes, func(a, b Change) int { return cmp.Compare(a.Name, b.Name) })
	return changes, nil
}

func without(all, others []installed) []installed {
	drop := map[installed]bool{}
	for _, p := range others {
		drop[p] = true
	}
	return slices.DeleteFunc(slices.Clone(all), func(p installed) bool { return drop[p] })
}

// stanzas yields the fields of each paragraph of lines of the form KEY:VALUE.
func stanzas(content []byte, visit func(fields map[string]string)) {
	for stanza := range strings.SplitSeq(string(content), "\n\n") {
		fields := map[string]string{}
		for line := range strings.Lines(stanza) {
			if key, value, found := strings.Cut(line, ":"); found && line[0] != ' ' {
				fields[key] = strings.TrimSpace(value)
			}
		}
		visit(fields)
	}
}

func readDpkg(files Files) (list []installed, _ error) {
	stanzas(files.ReadFile("/var/lib/dpkg/status", maxFile), func(f map[string]string) {
		if status := f["Status"]; status != "" && !strings.HasSuffix(status, " config-files") &&
			!strings.HasSuffix(status, " not-installed") {
			list = append(list, installed{f["Package"], f["Version"], f["Architecture"]})
		}
	})
	return list, nil
}

func readApk(files Files) (list []installed, _ error) {
	content := files.ReadFile("/lib/apk/db/installed", maxFile)
	if content == nil {
		content = files.ReadFile("/usr/lib/apk/db/installed", maxFile)
	}
	stanzas(content, func(f map[string]string) {
		if f["P"] != "" {
			list = append(list, installed{f["P"], f["V"], f["A"]})
		}
	})
	return list, nil
}

// readPacman takes the packages from the names of their directories, which are NAME-VERSION-RELEASE.
func readPacman(files Files) (list []installed, _ error) {
	for _, dir := range files.List("/var/lib/pacman/local") {
		if parts := strings.Split(dir, "-"); len(parts) >= 3 {
			name, version := parts[:len(parts)-2], parts[len(parts)-2:]
			list = append(list, installed{name: strings.Join(name, "-"), version: strings.Join(version, "-")})
		}
	}
	return list, nil
}
