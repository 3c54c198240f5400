package cli

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"sdme/lib/fault"
	"sdme/lib/text"
)

// Listing holds the output format flags that every list command has.
type Listing struct {
	// Quiet asks for names only, so the rest need not be looked up.
	Quiet bool
	// Width, if it is set, is the number of characters that a table must fit in.
	Width        int
	json, pretty bool
}

// Register declares the flags.
func (l *Listing) Register(f *Flags) {
	f.Bool(&l.json, "json", "print JSON on one line")
	f.Bool(&l.pretty, "json-pretty", "print indented JSON")
	f.Bool(&l.Quiet, "q, quiet", "print names only")
}

// Column is a column of a table of Ts. The first one holds the name.
type Column[T any] struct {
	Header string
	Cell   func(T) string
	// Optional columns show only when some row has something in them.
	Optional bool
	// Important columns are the last to be left out of a table that is too wide.
	Important bool
}

// List prints items in the chosen format.
func List[T any](env *Env, l Listing, items []T, columns ...Column[T]) error {
	if l.Quiet && (l.json || l.pretty) {
		return fault.Usagef("--quiet and --json do not go together")
	}
	if format := env.Config.OutputFormat; !l.Quiet && !l.json && !l.pretty {
		l.json, l.pretty = format == "json", format == "json-pretty"
	}
	if l.json || l.pretty {
		return PrintJSON(NonNil(items), l.pretty)
	}
	out := bufio.NewWriter(os.Stdout)
	if l.Quiet {
		for _, item := range items {
			fmt.Fprintln(out, columns[0].Cell(item))
		}
		return out.Flush()
	}
	rows := make([][]string, len(items)+1)
	var important []bool
	for _, column := range columns {
		if column.Optional && !slices.ContainsFunc(items, func(item T) bool { return column.Cell(item) != "" }) {
			continue
		}
		rows[0], important = append(rows[0], column.Header), append(important, column.Important)
		for i, item := range items {
			cell := text.Printable(column.Cell(item))
			if cell == "" {
				cell = "-"
			}
			rows[i+1] = append(rows[i+1], cell)
		}
	}
	if l.Width > 0 {
		fit(rows, important, l.Width)
	}
	table := tabwriter.NewWriter(out, 0, 0, gap, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	return out.Flush()
}

// IsJSON reports whether a flag asks for JSON.
func (l *Listing) IsJSON() bool { return l.json || l.pretty }

// PrintJSON writes a value to stdout.
func PrintJSON(value any, pretty bool) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetEscapeHTML(false)
	if pretty {
		encoder.SetIndent("", "  ")
	}
	return encoder.Encode(value)
}

// NonNil makes an empty list [] and not null in JSON.
func NonNil[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

// Yes is the cell for a true value, and empty for a false one.
func Yes(v bool) string {
	if v {
		return "yes"
	}
	return ""
}
