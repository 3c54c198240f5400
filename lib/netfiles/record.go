package netfiles

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/txn"
)

// Record keeps, outside a container, the last two versions that sdme wrote of each file. That is how
// sdme's writes are told from the user's. Two are kept so that a crash during a write leaves a known one.
type Record struct {
	Dir string
	// Name is the container's name.
	Name string
	// Servers returns what sdme would put into resolv.conf now. It stands in for the record of a
	// container that only release 0.1.0 has started.
	Servers func() string
	// Volatile skips the sync, for a container that does not outlive a crash.
	Volatile bool
}

// versions returns what is on record for a file, newest first.
func (r Record) versions(file string) []string {
	record, err := os.ReadFile(filepath.Join(r.Dir, file))
	if err != nil {
		return nil
	}
	return strings.Split(string(record), "\x00")
}

// WroteTimezone reports whether sdme has given /etc/localtime this target.
func (r Record) WroteTimezone(target string) bool {
	return slices.Contains(r.versions("localtime"), target)
}

// IsLatest reports whether a version is the last one that sdme has recorded of a file.
func (r Record) IsLatest(file, content string) bool {
	versions := r.versions(file)
	return len(versions) > 0 && versions[0] == content
}

// Add records a version of "resolv.conf", "hosts" or "localtime". It is called before that version is written.
func (r Record) Add(file, content string) error {
	if file == "hosts" {
		content = markedLines(content)
	}
	before := r.versions(file)
	if len(before) > 0 && before[0] == content {
		return nil
	}
	if err := os.MkdirAll(r.Dir, 0o700); err != nil {
		return err
	}
	record := []byte(strings.Join(append([]string{content}, before[:min(len(before), 1)]...), "\x00"))
	if r.Volatile {
		return os.WriteFile(filepath.Join(r.Dir, file), record, 0o600)
	}
	return txn.WriteFile(filepath.Join(r.Dir, file), record, 0o600)
}

// MayReplaceResolvConf reports whether a resolv.conf has no change of the user's.
func (r Record) MayReplaceResolvConf(content []byte) bool {
	if r.versions("resolv.conf") == nil {
		return IsManagedResolvConf(content) // this is the rule that the file's first line states
	}
	return r.WroteResolvConf(content)
}

// WroteResolvConf reports whether a resolv.conf is exactly what sdme put into the container.
func (r Record) WroteResolvConf(content []byte) bool {
	versions := r.versions("resolv.conf")
	if versions == nil {
		versions = []string{ResolvHeader + r.Servers()}
	}
	return string(content) == ResolvHeader || slices.Contains(versions, string(content))
}

// WroteHosts reports whether the lines of a hosts file that have sdme's mark are those that sdme
// put there.
func (r Record) WroteHosts(content string) bool {
	marked := markedLines(content)
	return marked == markedLines(Hosts("", r.Name)) || slices.Contains(r.versions("hosts"), marked)
}
