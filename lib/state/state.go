// Package state reads and writes the KEY=VALUE files of the data directory.
package state

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/toolset"
	"sdme/lib/txn"
)

// A file is written in the lowest format that is safe, because tools of different releases share
// one data directory.
const (
	// Format is the format of a file that every release can use. A reader ignores the keys
	// that it does not know, and keeps them when it rewrites the file.
	Format = 1
	// StrictFormat is the format of a file with a key that must not be ignored: see
	// Field.Required. Release 0.1.0 refuses such a file, and later ones refuse it if it has
	// any key that they do not know.
	StrictFormat = 2
)

// ErrNewer marks a file that a later release wrote.
var ErrNewer = errors.New("written by a newer sdme")

// File maps keys to values that are still escaped, so that a rewrite keeps the
// keys it does not know exactly as they were.
type File map[string]string

// Read loads a state file into fields, and returns all of it.
func Read(path string, fields ...Field) (File, error) {
	content, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	f, err := Parse(content)
	if err == nil {
		err = f.checkKnown(fields)
	}
	if err == nil {
		err = f.Load(fields...)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// checkKnown refuses a file of StrictFormat that has a key other than those of fields.
func (f File) checkKnown(fields []Field) error {
	if f.format() < StrictFormat {
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(f)) {
		if key != "FORMAT" && !slices.ContainsFunc(fields, func(field Field) bool { return field.key == key }) {
			return fault.Errorf("FORMAT=%d was %w; %s does not know its key %s", f.format(), ErrNewer, toolset.Version,
				key).
				Hint("upgrade the sdme tools")
		}
	}
	return nil
}

func (f File) format() int {
	n, _ := strconv.Atoi(f["FORMAT"]) // Parse has checked it, if it is there
	return max(n, Format)
}

// Salvage returns every value that a file gives a key, even if Parse would refuse the file. It
// is for finding out what a damaged or newer file refers to.
func Salvage(content, key string, separator rune) (values []string) {
	for line := range strings.Lines(content) {
		if name, value, _ := strings.Cut(line, "="); strings.TrimSpace(name) == key {
			var more []string
			_ = Strings(key, separator, &more).load(value) // any text is a list of strings
			values = append(values, more...)
		}
	}
	return values
}

// Parse reads the lines of a state file. Blank lines and # comments are skipped.
func Parse(content string) (File, error) {
	f := File{}
	var malformed error
	for i, line := range strings.Split(content, "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		key, value, ok := strings.Cut(line, "=")
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		if old, seen := f[key]; !ok || key == "" || strings.ContainsFunc(key, notInKey) {
			malformed = fmt.Errorf("line %d is not KEY=VALUE%s", i+1, text.NameOddCharacter(key))
		} else if seen && old != value {
			malformed = fmt.Errorf("line %d gives %s a second value", i+1, key)
		}
		f[key] = value
	}
	// A newer format may have lines that this one cannot read.
	if format, ok := f["FORMAT"]; ok {
		if n, err := strconv.Atoi(format); err != nil || n < 1 {
			return nil, fmt.Errorf("FORMAT=%s is not a format number", text.Printable(format))
		} else if n > StrictFormat || n > Format && malformed != nil {
			return nil, fault.Errorf("FORMAT=%d was %w; %s cannot read it", n, ErrNewer, toolset.Version).
				Hint("upgrade the sdme tools")
		}
	}
	return f, malformed
}

func notInKey(r rune) bool { return r != '_' && (r < 'A' || r > 'Z') && (r < '0' || r > '9') }

// Bytes renders the file with its keys in order.
func (f File) Bytes() []byte {
	out := fmt.Appendf(nil, "FORMAT=%d\n", f.format())
	for _, key := range slices.Sorted(maps.Keys(f)) {
		if key != "FORMAT" {
			out = fmt.Appendf(out, "%s=%s\n", key, f[key])
		}
	}
	return out
}

// Write stores fields in the file, and replaces path with it durably.
func (f File) Write(path string, fields ...Field) error {
	f.Store(fields...)
	return txn.WriteFile(path, f.Bytes(), 0o600)
}

// escape writes as \xHH each byte that the line, a list or an editor would change.
func escape(s string, separator rune) string {
	var out strings.Builder
	for i := 0; i < len(s); {
		r, n := utf8.DecodeRuneInString(s[i:])
		edge := i == 0 || i+n == len(s)
		if r == '\\' || r == separator || r == utf8.RuneError || !unicode.IsPrint(r) || (edge && r == ' ') {
			for _, b := range []byte(s[i : i+n]) {
				fmt.Fprintf(&out, `\x%02x`, b)
			}
		} else {
			out.WriteString(s[i : i+n])
		}
		i += n
	}
	return out.String()
}

func unescape(s string) string {
	var out strings.Builder
	for i := 0; i < len(s); i++ {
		if strings.HasPrefix(s[i:], `\x`) && i+4 <= len(s) {
			if b, err := strconv.ParseUint(s[i+2:i+4], 16, 8); err == nil {
				out.WriteByte(byte(b))
				i += 3
				continue
			}
		}
		out.WriteByte(s[i])
	}
	return out.String()
}
