package spec

import (
	"fmt"
	"path/filepath"
	"strings"
)

// Bind makes a path of the host visible inside the container.
type Bind struct {
	Host, Container string
	ReadOnly        bool
}

// ParseBind reads HOST:CONTAINER[:ro]. In a path, \: is a colon and \\ a backslash.
func ParseBind(s string) (b Bind, err error) {
	parts := []string{""}
	for i := 0; i < len(s); i++ {
		if s[i] == ':' {
			parts = append(parts, "")
			continue
		}
		if strings.HasPrefix(s[i:], `\:`) || strings.HasPrefix(s[i:], `\\`) {
			i++
		}
		parts[len(parts)-1] += s[i : i+1]
	}
	if len(parts) < 2 || len(parts) > 3 || parts[0] == "" || len(parts) == 3 && parts[2] != "ro" && parts[2] != "rw" {
		return b, fmt.Errorf(`%q is not HOST:CONTAINER[:ro] (write a colon in a path as \:)`, s)
	}
	b.ReadOnly = len(parts) == 3 && parts[2] == "ro"
	if b.Host, err = filepath.Abs(parts[0]); err != nil {
		return b, err
	}
	b.Container, err = insidePath(parts[1])
	return b, err
}

// ParseShortBind is like ParseBind, but also reads DIR[:ro], which has the same path inside.
func ParseShortBind(s string) (Bind, error) {
	dir, mode := s, ""
	if strings.HasSuffix(s, ":ro") || strings.HasSuffix(s, ":rw") {
		dir, mode = s[:len(s)-3], s[len(s)-3:]
	}
	b, err := ParseBind(dir + ":/same" + mode)
	if err != nil {
		return ParseBind(s)
	}
	b.Container, err = insidePath(b.Host)
	return b, err
}

// ParseDevice reads Docker's HOST[:CONTAINER][:PERMISSIONS].
func ParseDevice(s string) (Bind, error) {
	paths, mode := s, ""
	if at := strings.LastIndex(s, ":"); at > 0 && strings.Trim(s[at+1:], "rwmo") == "" {
		if paths = s[:at]; !strings.Contains(s[at:], "w") {
			mode = ":ro"
		}
	}
	if !strings.Contains(paths, ":/") {
		paths = strings.ReplaceAll(paths, ":", `\:`) // the names in /dev/disk/by-path have colons
	}
	b, err := ParseShortBind(paths + mode)
	if err != nil || !strings.HasPrefix(b.Container, "/dev/") {
		return b, fmt.Errorf("%q is not DEVICE[:PATH][:rwm], with a path below /dev", s)
	}
	return b, nil
}

// Paths returns HOST:CONTAINER, escaped in the way that both sdme and nspawn read.
func (b Bind) Paths() string {
	escape := strings.NewReplacer(`\`, `\\`, `:`, `\:`).Replace
	return escape(b.Host) + ":" + escape(b.Container)
}

func (b Bind) String() string {
	if b.ReadOnly {
		return b.Paths() + ":ro"
	}
	return b.Paths() + ":rw"
}
