// Command sdme-doctor checks what sdme relies on.
package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/text"
)

// A warning means that a feature is unavailable. A failure means that containers cannot run.
const ok, warn, fail = "ok", "warn", "fail"

// finding is the result of one check, as in the JSON output.
type finding struct {
	Name   string `json:"name"`
	Status string `json:"status"`
	Detail string `json:"detail"`
	Fix    string `json:"fix"`
}

// exam is one run of all checks. It changes nothing.
type exam struct {
	*cli.Env
	findings []finding
}

func (e *exam) report(name, status, fix, format string, args ...any) {
	e.findings = append(e.findings, finding{name, status, fmt.Sprintf(format, args...), fix})
}

func main() {
	var asJSON, pretty bool
	cli.Main(cli.Verb{
		Name: "doctor", Summary: "Check the host, and say how to fix what is wrong",
		Usage: "[--json]", AllowsBadConfig: true,
		About: `
Changes nothing. Exits with 1 if a check fails. A warning means that one feature
would not work, or that the host has little room for more containers.`,
		Examples: "sudo sdme doctor",
		Flags: func(f *cli.Flags) {
			f.Bool(&asJSON, "json", "print JSON on one line")
			f.Bool(&pretty, "json-pretty", "print indented JSON")
		},
		Run: func(ctx context.Context, env *cli.Env, _ []string) (err error) {
			e := &exam{Env: env}
			for _, check := range []func(context.Context){e.config, e.systemd, e.cgroups, e.storage, e.network,
				e.securityModules, e.capacity, e.programs, e.tools, e.units, e.leftovers} {
				check(ctx)
			}
			if asJSON || pretty {
				err = cli.PrintJSON(e.findings, pretty)
			} else {
				e.print()
			}
			if err == nil && slices.ContainsFunc(e.findings, func(f finding) bool { return f.Status == fail }) {
				return fault.Exit(fault.Failure)
			}
			return err
		},
	})
}

func (e *exam) print() {
	for _, f := range e.findings {
		fmt.Printf("%-5s %-12s %s\n", f.Status, f.Name, text.Printable(strings.ReplaceAll(f.Detail, "\n", "; ")))
		if f.Fix != "" {
			fmt.Printf("%18s fix: %s\n", "", text.Printable(f.Fix))
		}
	}
}
