// Command sdme-agent runs inside a container, as the main process of an app's unit, or as PID 1. It builds the
// app's sandbox, relays its output, runs its hooks and serves exec.
package main

import (
	"fmt"
	"os"

	"sdme/lib/applog"
	"sdme/lib/fault"
	"sdme/lib/toolset"
)

const usage = `Run by units in a container, not by people.

Usage: sdme-agent app NAME    run an app
       sdme-agent commands    serve exec without --oci, until it is idle
       sdme-agent pause      hold the namespaces that a pod's apps share

Examples:
  sdme-agent app nginx
`

var modes = map[string]func() error{"commands": serveCommands, "pause": pause, "reap": reap}

func main() {
	switch args := os.Args[1:]; {
	case len(args) == 2 && args[0] == "app":
		os.Exit(supervise(args[1]))
	case len(args) == 1 && modes[args[0]] != nil:
		if err := modes[args[0]](); err != nil {
			logf("%v", err)
			os.Exit(fault.Failure)
		}
	case !toolset.Answer(args, usage):
		fmt.Fprint(os.Stderr, usage)
		os.Exit(fault.WrongUsage)
	}
}

// notices is the log that also gets the agent's own messages, if any does.
var notices *applog.Writer

func logf(format string, args ...any) {
	line := fmt.Sprintf(format+"\n", args...)
	fmt.Fprint(os.Stderr, "sdme-agent: ", line)
	if notices != nil {
		notices.Add(applog.Notice, []byte(line))
	}
}
