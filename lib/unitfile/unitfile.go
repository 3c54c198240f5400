// Package unitfile writes systemd unit files, and quotes users' text so that systemd does not
// interpret it.
package unitfile

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// File is a unit file being written.
type File struct{ strings.Builder }

// Comment adds a comment line. Text from a user must be quoted.
func (f *File) Comment(format string, args ...any) { fmt.Fprintf(f, "# "+format+"\n", args...) }

// Section starts a section.
func (f *File) Section(name string) { fmt.Fprintf(f, "\n[%s]\n", name) }

// Set adds a setting without quoting it. The value must be a number, a keyword or a checked name.
func (f *File) Set(key string, value any) { fmt.Fprintf(f, "%s=%v\n", key, value) }

// Words adds a setting that is a list of any strings.
func (f *File) Words(key string, words ...string) {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = quote(word)
	}
	f.Set(key, strings.Join(quoted, " "))
}

// Exec adds a command line. A long one gets a line for each argument.
func (f *File) Exec(key string, argv ...string) {
	// Variables are expanded in the arguments, but not in the program's path.
	words := []string{quote(argv[0])}
	for _, arg := range argv[1:] {
		words = append(words, quote(strings.ReplaceAll(arg, "$", "$$")))
	}
	separator := " "
	if len(words) > 5 {
		separator = " \\\n    "
	}
	f.Set(key, strings.Join(words, separator))
}

func quote(word string) string {
	plain := func(r rune) bool {
		return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("-_./:=,@+~", r))
	}
	if word != "" && !strings.ContainsFunc(word, func(r rune) bool { return !plain(r) }) {
		return word
	}
	var out strings.Builder
	for _, b := range []byte(word) {
		switch {
		case b == '%':
			out.WriteString("%%")
		case b == '"' || b == '\\':
			out.Write([]byte{'\\', b})
		case b < ' ' || b >= 0x7f:
			fmt.Fprintf(&out, `\x%02x`, b)
		default:
			out.WriteByte(b)
		}
	}
	return `"` + out.String() + `"`
}

// Name checks a unit's name, and adds ".service" if it has no type.
func Name(s string) (string, error) {
	types := []string{".service", ".socket", ".timer", ".target", ".mount", ".automount", ".path", ".slice", ".swap"}
	unit := s
	if !slices.Contains(types, path.Ext(s)) {
		unit += ".service"
	}
	invalid := func(r rune) bool {
		return r >= utf8.RuneSelf || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(`:-_.\@`, r)
	}
	if unit[0] == '.' || len(unit) > 255 || strings.ContainsFunc(unit, invalid) {
		return "", fmt.Errorf("%q is not the name of a systemd unit", s)
	}
	return unit, nil
}
