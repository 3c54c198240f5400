// Command sdme runs the tool sdme-VERB for a verb. It has no list of verbs:
// anyone's sdme-foo is one.
package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"sdme/lib/fault"
	"sdme/lib/guess"
	"sdme/lib/text"
	"sdme/lib/toolset"
)

func main() {
	// Global flags before the verb are handed to it, ahead of its own.
	var globals []string
	args := os.Args[1:]
	for len(args) > 0 && strings.HasPrefix(args[0], "-") {
		words := 1
		switch flag := args[0]; {
		case flag == "--version" || flag == "-V":
			fmt.Println("sdme", toolset.Version)
			return
		case flag == toolset.ManFlag:
			fmt.Print(manual())
			return
		case flag == toolset.CompleteFlag:
			complete(args[1:])
			return
		case flag == "--config" && len(args) == 1:
			fail("--config needs a value", "write: --config FILE")
		case flag == "--config":
			words = 2
		case flag != "-v" && flag != "--verbose" && flag != "-h" && flag != "--help" &&
			!strings.HasPrefix(flag, "--config="):
			fail("unknown flag "+text.Printable(flag), "a verb's own flags come after it; see: sdme --help")
		}
		globals, args = append(globals, args[:words]...), args[words:]
	}
	if len(args) > 0 && args[0] == "help" {
		globals, args = append(globals, "--help"), args[1:]
	}
	if len(args) == 0 {
		if asked := strings.Join(globals, " ") + " "; strings.Contains(asked, "-h ") ||
			strings.Contains(asked, "--help ") {
			fmt.Print(overview())
			return
		}
		fmt.Fprint(os.Stderr, overview())
		os.Exit(fault.WrongUsage)
	}
	if args[0] == "dump-skill" {
		fmt.Print(skill())
		return
	}
	if at := slices.Index(globals, "-v"); at >= 0 && args[0] == "run" { // whose own -v is for volumes
		globals[at] = "--verbose"
	}
	tool, ok := toolset.Find(args[0])
	if !ok && toolset.Package(args[0]) != "" {
		fail(fmt.Sprintf("the verb %s is not installed", args[0]), toolset.HowToInstall(args[0]))
	} else if !ok {
		fail(fmt.Sprintf("%q is not a verb", args[0]), suggest(args))
	}
	err := syscall.Exec(tool, append(append([]string{tool}, globals...), args[1:]...), os.Environ())
	fmt.Fprintf(os.Stderr, "sdme: cannot run %s: %v\n", tool, err)
	os.Exit(fault.Failure)
}

func suggest(words []string) string {
	verb := words[0]
	if hint := guess.Verb(words, func(word string) bool { return toolset.Package(word) != "" }); hint != "" {
		return guess.WithSudo(hint)
	}
	if near := text.Nearest(verb, toolset.Verbs()); near != "" {
		return "did you mean " + near + "?"
	}
	return "no sdme-" + text.Printable(verb) + " is installed; list the verbs with: sdme --help"
}

func fail(message, hint string) {
	fmt.Fprintf(os.Stderr, "sdme: %s\nhint: %s\n", message, hint)
	os.Exit(fault.WrongUsage)
}
