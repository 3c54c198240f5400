// Package config reads and edits /etc/sdme.conf.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"sdme/lib/fault"
	"sdme/lib/size"
	"sdme/lib/text"
)

// These are the default locations of the settings and the data.
const (
	DefaultPath    = "/etc/sdme.conf"
	DefaultDatadir = "/var/lib/sdme"
)

// Config holds every setting. docs/configuration.md says what each one does.
type Config struct {
	// Path is the file that was read, which need not exist.
	Path string

	Interactive          bool
	Datadir              string
	BootTimeout          time.Duration
	JoinAsSudoUser       bool
	HostOpaqueDirs       []string
	MaskedServices       []string
	OutputFormat         string
	TasksMax             int
	StopTimeoutGraceful  time.Duration
	StopTimeoutTerminate time.Duration
	StopTimeoutKill      time.Duration
	AutoGC               bool
	UndoKeep             int
	ManagerIdleTimeout   time.Duration

	DockerUser         string
	DockerToken        string
	RegistryMirrors    []string
	InsecureRegistries []string
	CacheDir           string
	CacheMaxSize       size.Bytes
	ManifestCacheTTL   time.Duration
	HTTPTimeout        time.Duration
	HTTPBodyTimeout    time.Duration
	MaxDownloadSize    size.Bytes
	DefaultBaseFS      string
	KubeRegistry       string
	ExportFS           string
	ExportFreeSpace    size.Bytes
	VMKernel           string
	HardenedDropCaps   []string

	Update struct {
		Enabled                             bool
		Interval                            time.Duration
		VersionURL, BinaryURL, ChecksumsURL string
	}

	// RestartDelay is the pause before --restart on-failure starts a container again.
	RestartDelay time.Duration
	// UpdateKey is the minisign public key that releases must be signed with, if any.
	UpdateKey string

	// hooks holds the distros.FAMILY.HOOK keys that are set.
	hooks map[string][]string
}

// Default returns the settings of a machine with no file.
func Default() *Config {
	c := &Config{Path: DefaultPath, hooks: map[string][]string{}}
	for _, k := range c.keys() {
		if k.initial != "" {
			if err := k.set(k.initial); err != nil {
				panic(fmt.Sprintf("the default of %s is invalid: %v", k.name, err))
			}
		}
	}
	return c
}

// Load reads the file at path, which may be missing. It also returns a warning for each unknown key.
// If a setting is invalid, it returns an error along with a Config that has all the other settings.
func Load(path string) (*Config, []string, error) {
	content, err := text.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	var values map[string]literal
	if err == nil {
		values, err = parse(path, content)
	}
	if err != nil {
		return nil, nil, err
	}
	c := Default()
	c.Path = path
	var warnings []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if k, unknown := c.key(name); unknown != nil {
			warning := fmt.Sprintf("%s: %v", path, unknown)
			if near := text.Nearest(name, Names()); near != "" {
				warning += fmt.Sprintf("; did you mean %s?", near)
			}
			warnings = append(warnings, warning)
		} else if wrong := k.set(values[name].toText(k)); wrong != nil {
			err = fault.Errorf("%s: %s: %w", path, name, wrong).Hint("correct it, or run: sdme config unset %s", name)
		}
	}
	return c, warnings, err
}

// literal is one TOML value: a scalar in its text form, or a list of them.
type literal struct {
	scalar string
	list   []string
	isList bool
}

// toText returns the value as a user would type it for a key.
func (l literal) toText(k key) string {
	switch {
	case !l.isList:
		return l.scalar
	case k.kind == commands:
		return formatCommands(l.list)
	}
	return strings.Join(l.list, ",")
}

// parse flattens a TOML document into dotted keys. It is untyped because keys
// that this release does not know are allowed.
func parse(path, content string) (map[string]literal, error) {
	var document map[string]any
	if err := toml.Unmarshal([]byte(content), &document); err != nil {
		// Only the position is quoted: the line itself may hold the token.
		if at := (*toml.DecodeError)(nil); errors.As(err, &at) {
			line, column := at.Position()
			// The parser names the first byte of a character as if it were one.
			if lines := strings.Split(content, "\n"); line <= len(lines) && column >= 1 &&
				column <= len(lines[line-1]) {
				if r, _ := utf8.DecodeRuneInString(lines[line-1][column-1:]); r > unicode.MaxASCII {
					err = fmt.Errorf("%s cannot stand outside quotes", text.NameCharacter(r))
				}
			}
			path = fmt.Sprintf("%s:%d", path, line)
		}
		return nil, fault.Errorf("%s: %s", path, strings.TrimPrefix(err.Error(), "toml: ")).
			Hint(`the file is TOML, with lines such as: datadir = "/var/lib/sdme"`)
	}
	values := map[string]literal{}
	var flatten func(prefix string, table map[string]any)
	flatten = func(prefix string, table map[string]any) {
		for name, value := range table {
			switch value := value.(type) {
			case map[string]any:
				flatten(prefix+name+".", value)
			case []any:
				l := literal{isList: true}
				for _, item := range value {
					l.list = append(l.list, fmt.Sprint(item))
				}
				values[prefix+name] = l
			default:
				values[prefix+name] = literal{scalar: fmt.Sprint(value)}
			}
		}
	}
	flatten("", document)
	return values, nil
}

// Hook returns the commands of distros.FAMILY.HOOK, and whether it is set at all.
func (c *Config) Hook(family, hook string) ([]string, bool) {
	list, ok := c.hooks["distros."+family+"."+hook]
	return list, ok
}

// Names lists every key.
func Names() []string {
	var names []string
	for _, k := range new(Config).keys() {
		names = append(names, k.name)
	}
	return names
}

// Get returns a setting as it would be typed. A secret only shows that it is set.
func (c *Config) Get(name string) (string, error) {
	k, err := c.key(name)
	if err != nil {
		return "", err
	}
	if k.kind == secret && k.get() != "" {
		return "(set)", nil
	}
	return k.get(), nil
}

func (c *Config) key(name string) (key, error) {
	for _, k := range c.keys() {
		if k.name == name {
			return k, nil
		}
	}
	err := fault.Usagef("unknown setting %q", name).Hint("list them with: sdme config get")
	if near := text.Nearest(name, Names()); near != "" {
		err = err.Hint("did you mean %s?", near)
	}
	return key{}, err
}

// Cache is the directory of the image cache.
func (c *Config) Cache() string { return cmp.Or(c.CacheDir, filepath.Join(c.Datadir, "cache", "oci")) }
