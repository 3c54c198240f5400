package main

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/aymanbagabas/go-udiff"
	"golang.org/x/sys/unix"

	"sdme/lib/changes"
	"sdme/lib/cli"
	"sdme/lib/text"
)

// maxText is the largest file whose lines are compared.
const maxText = 16 << 20

// writePatch prints a change in git's format, which patch -p1 applies. What that format cannot express
// is printed as a comment.
func (p *printer) writePatch(c changes.Change) {
	patchable := func(n *changes.Node) *changes.Node {
		if n == nil || n.Type() != unix.S_IFREG && n.Type() != unix.S_IFLNK {
			return nil
		}
		return n
	}
	before, after := patchable(c.Old), patchable(c.New)
	attributes := len(c.Latest().Xattrs) > 0 && c.Kind() == "A" ||
		c.Kind() == "M" && !maps.Equal(c.Old.Xattrs, c.New.Xattrs)
	if before != c.Old || after != c.New || attributes ||
		c.Kind() == "M" && (before.UID != after.UID || before.GID != after.GID) {
		p.line(yellow, fmt.Sprintf("# %s: %s -> %s", text.Printable(c.Path), describe(c.Old), describe(c.New)))
		if !c.Latest().IsDir() || c.Kind() == "M" { // patch creates and removes directories along with their files
			p.unpatchable = append(p.unpatchable, c.Path)
		}
	}
	if before != nil && after != nil && before.Type() != after.Type() {
		p.writeFile(c.Path, before, nil)
		before = nil
	}
	if before != nil || after != nil {
		p.writeFile(c.Path, before, after)
	}
}

func describe(n *changes.Node) string {
	if n == nil {
		return "nothing"
	}
	description := fmt.Sprintf("%s %04o %d:%d", typeName(n), n.Mode&0o7777, n.UID, n.GID)
	for _, name := range slices.Sorted(maps.Keys(n.Xattrs)) {
		description += " " + text.Printable(name)
	}
	return description
}

// warnOfOmissions says on stderr what the patch does not carry, because nobody reads the comments
// in a patch that goes to a file.
func (p *printer) warnOfOmissions(env *cli.Env) {
	list := func(paths []string) string {
		const most = 20
		if len(paths) > most {
			paths = append(paths[:most:most], fmt.Sprintf("and %d more", len(paths)-most))
		}
		return text.Indented(paths)
	}
	if len(p.binaries) > 0 {
		env.Warnf("the patch leaves out these binary or very large files; copy them with sdme cp:%s", list(p.binaries))
	}
	if len(p.unpatchable) > 0 {
		env.Warnf("the patch cannot express the owner, attributes or file type of these paths:%s", list(p.unpatchable))
	}
}

func content(n *changes.Node) (data []byte, isText bool) {
	switch {
	case n == nil:
		return nil, true
	case n.Type() == unix.S_IFLNK:
		return []byte(n.Target), true
	case n.Size > maxText || n.Binary():
		return nil, false
	}
	data = n.Head(maxText)
	return data, bytes.IndexByte(data, 0) < 0
}

func gitMode(n *changes.Node) string {
	if n.Type() == unix.S_IFLNK {
		return "120000"
	}
	return fmt.Sprintf("%06o", n.Mode)
}

func (p *printer) writeFile(path string, before, after *changes.Node) {
	old, oldIsText := content(before)
	now, nowIsText := content(after)
	if !oldIsText || !nowIsText {
		p.binaries = append(p.binaries, path)
		p.line(yellow, fmt.Sprintf("# %s (binary): %s -> %s", text.Printable(path), describe(before), describe(after)))
		return
	}
	a, b := quotePath("a"+path), quotePath("b"+path)
	header := []string{"diff --git " + a + " " + b}
	switch {
	case before == nil:
		a, header = "/dev/null", append(header, "new file mode "+gitMode(after))
	case after == nil:
		b, header = "/dev/null", append(header, "deleted file mode "+gitMode(before))
		if len(old) == 0 {
			header = append(header, "index e69de29..0000000") // how patch knows that it is empty
		}
	case before.Mode != after.Mode:
		header = append(header, "old mode "+gitMode(before), "new mode "+gitMode(after))
	case bytes.Equal(old, now):
		return
	case after.Type() == unix.S_IFLNK:
		header = append(header, "index 1111111..2222222 120000")
	}
	for _, line := range header {
		p.line(bold, line)
	}
	i := 0
	for line := range strings.Lines(udiff.Unified(a, b, string(old), string(now))) {
		color := map[byte]string{'+': green, '-': red, '@': cyan}[line[0]]
		if i++; i <= 2 {
			color = bold
		}
		if line = strings.TrimSuffix(line, "\n"); p.onTerminal {
			line = strings.Map(harmless, line)
		}
		p.line(color, line)
	}
}

func harmless(r rune) rune {
	if r != '\t' && unicode.IsControl(r) {
		return unicode.ReplacementChar
	}
	return r
}

// quotePath uses C's escapes, as git and patch do.
func quotePath(path string) string {
	var quoted strings.Builder
	for _, b := range []byte(path) {
		if b < ' ' || b > '~' || b == '"' || b == '\\' {
			fmt.Fprintf(&quoted, `\%03o`, b)
		} else {
			quoted.WriteByte(b)
		}
	}
	if quoted.String() == path && !strings.Contains(path, " ") {
		return path
	}
	return `"` + quoted.String() + `"`
}
