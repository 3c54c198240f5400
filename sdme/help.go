package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"sdme/lib/text"
	"sdme/lib/toolset"
)

// overview lists the installed verbs, each in its own words.
func overview() string {
	verbs := toolset.Verbs()
	lines := make([]string, len(verbs))
	var asking sync.WaitGroup
	for i, verb := range verbs {
		asking.Go(func() {
			if summary, shown := summarise(verb); shown {
				lines[i] = strings.TrimRight(fmt.Sprintf("  %-10s %s", text.Printable(verb), summary), " ") + "\n"
			}
		})
	}
	asking.Wait()
	return `Full systemd machines in under a second, with no daemon.

Usage: sdme [-v] [--config FILE] VERB ...

Verbs:
` + strings.Join(lines, "") + `
Examples:
  sudo sdme new --rm     # a shell in a throw-away clone of this machine
  sudo sdme ps
  sdme new --help
`
}

// summarise asks a tool for its summary. One that does not know the question is
// listed without; one that answers with nothing is plumbing.
func summarise(verb string) (summary string, shown bool) {
	answer, stdout, err := os.Pipe()
	if err != nil {
		return "", true
	}
	defer answer.Close()
	// Package os/exec would take a tenth of the dispatcher's size budget.
	null, _ := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	defer null.Close()
	tool, _ := toolset.Find(verb)
	child, err := os.StartProcess(tool, []string{tool, toolset.SummaryFlag}, &os.ProcAttr{Files: []*os.File{null, stdout, null}})
	stdout.Close()
	if err != nil {
		return "", true
	}
	const patience = 2 * time.Second
	defer time.AfterFunc(patience, func() { _ = child.Kill(); answer.Close() }).Stop()
	out, _ := io.ReadAll(io.LimitReader(answer, 4096))
	if state, err := child.Wait(); err != nil || !state.Success() {
		return "", true
	}
	summary, _, _ = strings.Cut(string(out), "\n")
	return text.Printable(summary), summary != ""
}
