package main

import (
	"fmt"
	"os/exec"
	"strings"

	"sdme/lib/toolset"
)

const skillIntroduction = `---
name: sdme
description: Run commands as root in a throw-away clone of this machine or in an OCI image, and see what they changed.
---

# sdme

` + tagline + `.

- Every verb but help and a --dry-run needs root.
- Results go to stdout, and all else to stderr. Every list takes --json.
- Without a terminal nothing prompts. The error names the flag that answers.
- A verb that runs a command exits with its code, and with 125 if sdme itself failed.
- Only try -y, apply and undo write to the host's own files. Look first, with try -n.
- Use --sandbox for code that you do not trust. sdme VERB --help has every flag.
`

// skill returns a guide for coding agents, with the summary, usage and examples of each verb's help.
func skill() string {
	var out strings.Builder
	out.WriteString(skillIntroduction)
	for _, verb := range toolset.Verbs() {
		if _, shown := summarize(verb); !shown || toolset.Package(verb) == "" {
			continue
		}
		tool, _ := toolset.Find(verb)
		help, _ := exec.Command(tool, "--help").Output() // a verb without help has only its heading
		parts := strings.Split(strings.TrimSpace(string(help)), "\n\n")
		fmt.Fprintf(&out, "\n## %s\n\n%s\n\n```\n", verb, parts[0])
		for _, part := range parts {
			if strings.HasPrefix(part, "Usage:") || strings.HasPrefix(part, "Examples:") {
				fmt.Fprintln(&out, part)
			}
		}
		out.WriteString("```\n")
	}
	return out.String()
}
