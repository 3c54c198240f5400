package main

import (
	"bufio"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/changes"
	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/review"
	"sdme/lib/terminal"
	"sdme/lib/text"
)

// format holds the flags that choose the output format.
type format struct {
	stat, nameOnly, patch, summary, json, pretty bool
	colorWhen                                    string
}

func (f *format) register(flags *cli.Flags) {
	flags.Bool(&f.stat, "stat", "print only the counts")
	flags.Bool(&f.nameOnly, "name-only", "print only the paths")
	flags.Bool(&f.patch, "p, patch", "print a unified diff")
	flags.Bool(&f.summary, "summary", "print one screen: packages, services, users, and the paths to look at")
	flags.Choice(&f.colorWhen, "color", "whether to color the output", "auto", "always", "never")
	flags.Bool(&f.json, "json", "print JSON on one line")
	flags.Bool(&f.pretty, "json-pretty", "print indented JSON")
}

type printer struct {
	format
	*bufio.Writer
	onTerminal, color bool
	counts            map[string]int
	records           []record
	overview          review.Summary
	// binaries and unpatchable are the paths whose content, or other properties, a patch leaves out.
	binaries, unpatchable []string
}

// record is a change in the JSON output.
type record struct {
	Path   string `json:"path"`
	Change string `json:"change"`
	Type   string `json:"type"`
	Binary bool   `json:"binary"`
	What   *what  `json:"what,omitempty"`
	// Conflict says that the host has changed the path too.
	Conflict bool `json:"conflict,omitempty"`
}

func (f format) printer() (*printer, error) {
	chosen := 0
	for _, given := range []bool{f.stat, f.nameOnly, f.patch, f.summary || f.json || f.pretty} {
		if given {
			chosen++
		}
	}
	if chosen > 1 {
		return nil, fault.Usagef("give only one of --stat, --name-only, -p and --json or --summary")
	}
	p := &printer{
		format: f, Writer: bufio.NewWriter(os.Stdout), onTerminal: terminal.Is(os.Stdout), counts: map[string]int{},
	}
	p.color = p.onTerminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	if f.colorWhen == "always" || f.colorWhen == "never" {
		p.color = f.colorWhen == "always"
	}
	p.onTerminal = p.onTerminal || p.color // a pager passes control characters on
	return p, nil
}

// The colors, as SGR parameters.
const plain, bold, red, green, yellow, cyan = "", "1", "31", "32", "33", "36"

func (p *printer) line(color, line string) {
	if p.color && color != plain {
		line = "\x1b[" + color + "m" + line + "\x1b[m"
	}
	fmt.Fprintln(p, line)
}

func typeName(n *changes.Node) string {
	return map[uint32]string{
		unix.S_IFREG: "file", unix.S_IFDIR: "directory", unix.S_IFLNK: "symlink",
		unix.S_IFCHR: "device", unix.S_IFBLK: "device", unix.S_IFIFO: "fifo", unix.S_IFSOCK: "socket",
	}[n.Type()]
}

func (p *printer) add(c changes.Change, conflict bool) error {
	switch p.counts[c.Kind()]++; {
	case p.stat:
	case p.summary:
		p.overview.Add(c, conflict)
	case p.nameOnly:
		p.line(plain, text.Printable(c.Path))
	case p.patch:
		if conflict {
			p.line(yellow, "# "+text.Printable(c.Path)+" (conflict): the host has changed it too")
		}
		p.writePatch(c)
	case p.json || p.pretty:
		p.records = append(p.records,
			record{c.Path, c.Kind(), typeName(c.Latest()), c.Latest().Binary(), whatChanged(c), conflict})
	default:
		line := c.Kind() + "\t" + text.Printable(c.Path)
		if c.Latest().Binary() {
			line += " (binary)"
		}
		if conflict {
			line += " (conflict)"
		}
		p.line(map[string]string{"A": green, "M": yellow, "D": red}[c.Kind()], line)
	}
	_, err := p.Write(nil) // the writer keeps its first error
	return err
}

func (p *printer) finish() error {
	if p.summary && (p.json || p.pretty) {
		return cli.PrintJSON(&p.overview, p.pretty)
	} else if p.summary {
		p.overview.Print(p, terminal.Width(os.Stdout))
	} else if p.json || p.pretty {
		return cli.PrintJSON(cli.NonNil(p.records), p.pretty)
	} else if p.stat {
		fmt.Fprintf(p, "%d added, %d modified, %d deleted\n", p.counts["A"], p.counts["M"], p.counts["D"])
	}
	return p.Flush()
}
