package cli

import (
	"fmt"
	"strings"

	"sdme/lib/toolset"
)

// manual renders a tool's man page from the same texts as its help.
func (e *Env) manual(verb Verb) string {
	var out strings.Builder
	out.WriteString(toolset.ManHeader("sdme-"+verb.Name, verb.Summary))
	e.manSection(&out, "sdme "+verb.Name, verb, true)
	out.WriteString(".SH GLOBAL OPTIONS\n")
	manFlags(&out, e.flagsOf(&Verb{}).all)
	return out.String() + ".SH SEE ALSO\n.BR sdme (1)\n"
}

func (e *Env) manSection(out *strings.Builder, name string, verb Verb, top bool) {
	for _, sub := range verb.Verbs {
		if sub.Summary != "" {
			e.manSection(out, name+" "+sub.Name, sub, false)
		}
	}
	if len(verb.Verbs) > 0 {
		return
	}
	heading := func(title string) {
		fmt.Fprintf(out, "%s %s\n", map[bool]string{true: ".SH", false: ".SS"}[top], title)
	}
	if !top {
		fmt.Fprintf(out, ".SH %s\n%s.\n", strings.ToUpper(name), toolset.Roff(verb.Summary))
	}
	heading("SYNOPSIS")
	for form := range strings.SplitSeq(verb.Usage, "\n") {
		fmt.Fprintf(out, ".B %s\n%s\n.br\n", name, toolset.Roff(form))
	}
	if verb.About != "" {
		heading("DESCRIPTION")
		fmt.Fprintln(out, strings.ReplaceAll(toolset.Roff(verb.About), "\n\\&\n", "\n.PP\n"))
	}
	if own := newFlags(); verb.Flags != nil {
		heading("OPTIONS")
		verb.Flags(own)
		manFlags(out, own.all)
	}
	heading("EXAMPLES")
	fmt.Fprintf(out, ".nf\n%s\n.fi\n", toolset.Roff(verb.examples()))
}

func manFlags(out *strings.Builder, flags []*definition) {
	for _, d := range flags {
		if d.help != "" {
			fmt.Fprintf(out, ".TP\n\\fB%s\\fP\n%s\n", toolset.Roff(d.spelling()), toolset.Roff(d.help))
		}
	}
}
