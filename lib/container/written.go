package container

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/txn"
)

// sdme rewrites a container's /etc/resolv.conf and some lines of its /etc/hosts while it runs. To
// tell those writes from the user's, it records the last two versions that it wrote, outside the
// container.

func (c *Container) writtenPath(file string) string { return filepath.Join(c.Dir(), "written", file) }

// written returns the versions of a file that sdme wrote last, newest first. A container that
// only release 0.1.0 has started has none.
func (c *Container) written(file string) []string {
	record, err := os.ReadFile(c.writtenPath(file))
	if err != nil {
		return nil
	}
	return strings.Split(string(record), "\x00")
}

// recordWritten is called before sdme writes a new version of a file.
func (c *Container) recordWritten(file, content string) error {
	before := c.written(file)
	if len(before) > 0 && before[0] == content {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(c.writtenPath(file)), 0o700); err != nil {
		return err
	}
	record := []byte(strings.Join(append([]string{content}, before[:min(len(before), 1)]...), "\x00"))
	if c.Ephemeral {
		return os.WriteFile(c.writtenPath(file), record, 0o600)
	}
	return txn.WriteFile(c.writtenPath(file), record, 0o600)
}

// mayReplaceResolvConf reports whether a resolv.conf has no change of the user's.
func (c *Container) mayReplaceResolvConf(content []byte) bool {
	if c.written("resolv.conf") == nil {
		return IsManagedResolvConf(content) // the rule that the file's first line states
	}
	return c.WroteResolvConf(content)
}

// WroteResolvConf reports whether a resolv.conf is exactly what sdme put into the container.
func (c *Container) WroteResolvConf(content []byte) bool {
	versions := c.written("resolv.conf")
	if versions == nil {
		servers, _ := c.nameServers("/etc/resolv.conf") // without servers, it wrote only the header
		versions = []string{resolvHeader + servers}
	}
	return string(content) == resolvHeader || slices.Contains(versions, string(content))
}

// WroteHosts reports whether the lines of a hosts file that have sdme's mark are those that sdme
// put there.
func (c *Container) WroteHosts(content string) bool {
	marked := markedLines(content)
	return marked == markedLines(hostsFile("", c.Name)) || slices.Contains(c.written("hosts"), marked)
}

func markedLines(hosts string) (marked string) {
	for line := range strings.Lines(hosts) {
		if strings.HasSuffix(strings.TrimSpace(line), hostsMark) {
			marked += line
		}
	}
	return marked
}
