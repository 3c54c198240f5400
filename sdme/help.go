package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"sdme/lib/text"
	"sdme/lib/toolset"
)

// listVerbs returns a line for each installed verb that has the given prefix, with the summary that
// the tool reports.
func listVerbs(start, format string) string {
	verbs := slices.DeleteFunc(toolset.Verbs(), func(verb string) bool { return !strings.HasPrefix(verb, start) })
	lines := make([]string, len(verbs))
	var asking sync.WaitGroup
	for i, verb := range verbs {
		asking.Go(func() {
			if summary, shown := summarize(verb); shown {
				lines[i] = strings.TrimRight(fmt.Sprintf(format, text.Printable(verb), summary), " ") + "\n"
			}
		})
	}
	asking.Wait()
	return strings.Join(lines, "")
}

const tagline = "Full systemd machines in under a second, with no daemon"

func manual() string {
	return toolset.ManHeader("sdme", tagline) + ".SH DESCRIPTION\n.nf\n" +
		toolset.Roff(strings.TrimPrefix(overview(), tagline+".")) +
		"\n.fi\n.SH FILES\n.I /etc/sdme.conf\nhas the settings, and\n.I /var/lib/sdme\nthe data.\n" +
		".SH SEE ALSO\nEach verb has a page, such as\n.BR sdme\\-new (1).\n"
}

// complete offers verbs, and leaves what follows one to its tool.
func complete(words []string) {
	for i := 0; i < len(words); i++ {
		switch word, last := words[i], i == len(words)-1; {
		case last && strings.HasPrefix(word, "-"):
			for _, flag := range []string{"--config", "--help", "--verbose", "--version"} {
				if strings.HasPrefix(flag, word) {
					fmt.Println(flag)
				}
			}
		case last:
			fmt.Print(listVerbs(word, "%s\t%s"))
		case word == "--config" && i+2 == len(words):
			fmt.Println(toolset.CompleteFiles)
			return
		case word == "--config":
			i++
		case !strings.HasPrefix(word, "-") && word != "help":
			// A third-party tool might not know this flag, and do its real work instead.
			if tool, ok := toolset.Find(word); ok && toolset.Package(word) != "" {
				// Then nothing is offered.
				_ = syscall.Exec(tool, slices.Concat([]string{tool, toolset.CompleteFlag}, words[:i], words[i+1:]),
					os.Environ())
			}
			return
		}
	}
}

func overview() string {
	return tagline + `.

Usage: sdme [-v] [--config FILE] VERB ...

Verbs:
` + listVerbs("", "  %-10s %s") + `
Examples:
  sudo sdme new --rm     # a shell in a throw-away clone of this machine
  sudo sdme ps
  sdme new --help
  sdme dump-skill      # a short guide for coding agents
`
}

// summarize asks a tool for its summary. A tool that does not know the flag is listed without a
// summary. A tool that prints nothing is hidden.
func summarize(verb string) (summary string, shown bool) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	tool, _ := toolset.Find(verb)
	cmd, answer := exec.CommandContext(ctx, tool, toolset.SummaryFlag), &text.Tail{Limit: 4096}
	cmd.Stdout, cmd.WaitDelay = answer, time.Second
	if cmd.Run() != nil {
		return "", true
	}
	summary, _, _ = strings.Cut(answer.String(), "\n")
	return text.Printable(summary), summary != ""
}
