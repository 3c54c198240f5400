package toolset

import "strings"

// Every tool answers these flags, and SummaryFlag.
const (
	// ManFlag asks for its man page.
	ManFlag = "--sdme-man"
	// CompleteFlag is followed by the words so far, of which the last is to be completed.
	CompleteFlag = "--sdme-complete"
	// CompleteFiles is the line of output that tells the shell to complete file names too.
	CompleteFiles = ":files"
)

// Roff escapes text for a man page.
func Roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n",
		"\n\\&").Replace(strings.TrimSpace(text))
}

// ManHeader starts a man page.
func ManHeader(name, summary string) string {
	return ".TH " + strings.ToUpper(name) + ` 1 "" "sdme ` + Version + "\"\n.SH NAME\n" + name + ` \- ` + summary + "\n"
}
