package text

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable returns s, or s quoted as in Go if it could garble a terminal or a line.
func Printable(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return s
	}
	return strconv.Quote(s)
}

// Shell joins words into a line that a POSIX shell splits into the same words.
func Shell(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = word
		special := func(r rune) bool {
			return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_./:=,@+%", r)
		}
		if word == "" || strings.ContainsFunc(word, special) {
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}

// And joins items as a sentence does: "a, b and c".
func And(items []string) string {
	if len(items) < 2 {
		return strings.Join(items, "")
	}
	return strings.Join(items[:len(items)-1], ", ") + " and " + items[len(items)-1]
}

// Indented puts each line that is not blank on an indented line of its own, safe to print.
func Indented(lines []string) string {
	var out strings.Builder
	for _, line := range lines {
		if line = strings.TrimSpace(line); line != "" {
			out.WriteString("\n    " + Printable(line))
		}
	}
	return out.String()
}

// NameOddCharacter returns a clause, starting with a semicolon, that names the first character of s that
// looks like a space or like nothing, but is not ASCII. It is empty if there is none.
func NameOddCharacter(s string) string {
	for _, r := range s {
		if r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)) {
			return fmt.Sprintf("; it has %s, which is not an ordinary space", NameCharacter(r))
		}
	}
	return ""
}

// NameCharacter gives a character's code, and its name if it cannot be seen.
func NameCharacter(r rune) string {
	name := map[rune]string{
		0xa0: "a no-break space", 0x202f: "a narrow no-break space", 0x200b: "a zero-width space",
		0xfeff: "a byte order mark", 0x3000: "an ideographic space", 0xad: "a soft hyphen",
	}[r]
	if name != "" {
		return fmt.Sprintf("%s (%U)", name, r)
	}
	return fmt.Sprintf("%#U", r)
}
