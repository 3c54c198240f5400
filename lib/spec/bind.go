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
