// Command sdme-probe runs inside a pod, where it checks one app's health for that app's agent.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/toolset"
)

const usage = `Run by sdme-agent, not by people.

Usage: sdme-probe watch APP    run its probes, and print each change
       sdme-probe once         run the action that stdin has as JSON

Examples:
  sdme-probe watch nginx
`

func main() {
	var err error
	switch ctx, args := context.Background(), os.Args[1:]; {
	case len(args) == 2 && args[0] == "watch":
		var a *app.App
		if a, err = app.Read(args[1]); err == nil {
			watch(ctx, a, func(ctx context.Context, action app.Action) error {
				return check(ctx, a.Name, action)
			}, func(line string) { fmt.Println(line) })
		}
	case len(args) == 1 && args[0] == "once":
		var action app.Action
		if err = json.NewDecoder(os.Stdin).Decode(&action); err == nil {
			err = check(ctx, "", action)
		}
	case !toolset.Answer(args, usage):
		fmt.Fprint(os.Stderr, usage)
		os.Exit(fault.WrongUsage)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "sdme-probe:", err)
		os.Exit(fault.Failure)
	}
}
