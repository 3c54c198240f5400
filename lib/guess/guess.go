// Package guess answers a command line that was written for Docker, podman, machinectl or Incus with
// the one that does the same in sdme.
package guess

import (
	"os"
	"path"
	"slices"
	"strings"

	"sdme/lib/text"
)

// Advice says what is wrong with a command line, and what to type instead.
type Advice struct {
	Problem, Hint string
	// Certain says that the line cannot mean anything else, even if sdme could parse it.
	Certain bool
}

// WithSudo puts sudo before each sdme command in a hint, if the user needs it.
func WithSudo(hint string) string {
	if os.Geteuid() == 0 && os.Getenv("SUDO_USER") == "" {
		return hint
	}
	return addSudo(hint)
}

func addSudo(hint string) string {
	parts := strings.SplitAfter(hint, ": ")
	for i, part := range parts {
		command, _, _ := strings.Cut(part, ";")
		if strings.HasPrefix(part, "sdme ") && (i > 0 || len(parts) == 1) && !strings.Contains(command, "--help") &&
			!strings.HasPrefix(part, "sdme %") && (i == 0 || parts[i-1] != "usage: ") {
			parts[i] = "sudo " + part
		}
	}
	return strings.Join(parts, "")
}

// use is the hint that names one of our commands.
func use(words ...string) string { return "use: sdme " + text.Shell(words...) }

// line is the words of a command line after its verb.
type line []string

// take removes a flag with a value, and returns that value.
func (l *line) take(names ...string) (value string) {
	for i := 0; i < len(*l) && (*l)[i] != "--"; i++ {
		name, attached, hasValue := strings.Cut((*l)[i], "=")
		if !slices.Contains(names, name) {
			continue
		} else if hasValue {
			value, *l = attached, slices.Delete(*l, i, i+1)
		} else if i+1 < len(*l) {
			value = (*l)[i+1]
			*l = slices.Delete(*l, i, i+2)
		}
		return value
	}
	return ""
}

// args returns the words that are not flags. Those that are missing are filled in from placeholders.
func (l line) args(placeholders ...string) []string {
	args := slices.DeleteFunc(slices.Clone(l), func(word string) bool {
		return strings.HasPrefix(word, "-") &&
			word != "-"
	})
	return append(args, placeholders[min(len(args), len(placeholders)):]...)
}

// plainName makes a name of ours from an image's, as in web for example.org/team/web:1.
func plainName(image string) string {
	name, _, _ := strings.Cut(path.Base(image), ":")
	return strings.NewReplacer("_", "-", ".", "-").Replace(name)
}
