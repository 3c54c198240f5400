package cli

import (
	"cmp"
	"fmt"
	"strings"
)

const helpWidth, helpColumn = 100, 34

func help(name string, verb Verb, flags *Flags) string {
	var out strings.Builder
	if verb.Summary != "" {
		fmt.Fprintf(&out, "%s.\n\n", verb.Summary)
	}
	usage, lead := verb.Usage, "Usage:"
	if len(verb.Verbs) > 0 {
		usage = "COMMAND ..."
	}
	for form := range strings.SplitSeq(usage, "\n") {
		fmt.Fprintln(&out, strings.TrimRight(fmt.Sprintf("%6s %s %s", lead, name, form), " "))
		lead = ""
	}
	if verb.About != "" {
		fmt.Fprintf(&out, "\n%s\n", strings.TrimSpace(verb.About))
	}
	if len(verb.Verbs) > 0 {
		out.WriteString("\nCommands:\n")
	}
	for _, sub := range verb.Verbs {
		if sub.Summary != "" {
			fmt.Fprintf(&out, "  %-18s%s\n", sub.Name, sub.Summary)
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

// examples are the verb's own, or for a group the first of each of its verbs.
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
	row = fmt.Sprintf("%-*s", helpColumn-1, row)
	for word := range strings.FieldsSeq(right) {
		if len(row)+1+len(word) > helpWidth {
			fmt.Fprintln(out, row)
			row = strings.Repeat(" ", helpColumn-1)
		}
		row += " " + word
	}
	fmt.Fprintln(out, row)
}
