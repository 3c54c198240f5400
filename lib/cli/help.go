package cli

import (
	"cmp"
	"fmt"
	"strings"
)

const helpWidth, helpColumn = 80, 30

func help(name string, verb Verb, flags *Flags) string {
	var out strings.Builder
	if verb.Summary != "" {
		writeWrapped(&out, "", "", verb.Summary+".")
		out.WriteString("\n")
	}
	usage, lead := verb.Usage, "Usage:"
	if len(verb.Verbs) > 0 {
		usage = "COMMAND ..."
	}
	for form := range strings.SplitSeq(usage, "\n") {
		writeWrapped(&out, fmt.Sprintf("%6s %s ", lead, name), strings.Repeat(" ", 11), form)
		lead = ""
	}
	if verb.About != "" {
		fmt.Fprintf(&out, "\n%s\n", strings.TrimSpace(verb.About))
	}
	if len(verb.Verbs) > 0 {
		out.WriteString("\nCommands:\n")
	}
	widest := 0
	for _, sub := range verb.Verbs {
		widest = max(widest, len(sub.Name))
	}
	for _, sub := range verb.Verbs {
		if sub.Summary != "" {
			writeWrapped(&out, fmt.Sprintf("  %-*s  ", widest, sub.Name), strings.Repeat(" ", widest+4), sub.Summary)
		}
	}
	group := ""
	for _, d := range flags.all {
		if heading := cmp.Or(d.group, "Options"); heading != group {
			group = heading
			fmt.Fprintf(&out, "\n%s:\n", group)
		}
		if d.help != "" {
			writeRow(&out, d.spelling(), d.help)
		}
	}
	if examples := verb.examples(); examples != "" {
		out.WriteString("\nExamples:\n")
		for line := range strings.SplitSeq(examples, "\n") {
			fmt.Fprintln(&out, strings.TrimRight("  "+line, " "))
		}
	}
	return out.String()
}

// examples returns the verb's examples or, for a group, the first example of each of its verbs.
func (v Verb) examples() string {
	if v.Examples != "" {
		return strings.TrimSpace(v.Examples)
	}
	var lines []string
	for _, sub := range v.Verbs {
		for line := range strings.SplitSeq(sub.examples(), "\n") {
			if line != "" && !strings.HasPrefix(line, "#") {
				lines = append(lines, line)
				break
			}
		}
	}
	return strings.Join(lines, "\n")
}

func (d *definition) spelling() string {
	short := "    "
	if len(d.names[0]) == 1 {
		short = "-" + d.names[0] + ", "
	}
	value := d.value
	if d.optional != nil {
		value = "[" + value + "]"
	}
	return strings.TrimRight("  "+short+"--"+d.long()+" "+value, " ")
}

// writeRow puts the words of right beside left, and wraps them.
func writeRow(out *strings.Builder, left, right string) {
	row := left
	if len(row) > helpColumn-2 {
		fmt.Fprintln(out, row)
		row = ""
	}
	writeWrapped(out, fmt.Sprintf("%-*s", helpColumn, row), strings.Repeat(" ", helpColumn), right)
}

// writeWrapped writes words in lines of at most helpWidth columns. The first line starts with
// first, and the others with indent.
func writeWrapped(out *strings.Builder, first, indent, words string) {
	line, empty := first, true
	for word := range strings.FieldsSeq(words) {
		if !empty && len(line)+len(word) > helpWidth {
			fmt.Fprintln(out, strings.TrimRight(line, " "))
			line = indent
		}
		line, empty = line+word+" ", false
	}
	fmt.Fprintln(out, strings.TrimRight(line, " "))
}
