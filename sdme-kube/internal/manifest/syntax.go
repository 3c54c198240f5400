package manifest

import (
	"regexp"
	"strconv"
	"strings"

	"sdme/lib/fault"
)

var yamlPrefix = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

// debris matches what pasting text leaves in a manifest. The parser's errors do not name it, and
// sometimes give the wrong line.
var debris = []struct {
	pattern     *regexp.Regexp
	cause, hint string
}{
	{regexp.MustCompile("^ *```"), "this is a Markdown fence", "remove the lines that start with ```"},
	{regexp.MustCompile(`^ *\t`), "this line is indented with a tab", "indent with spaces"},
	{regexp.MustCompile(`^ *//`), "this is not a comment in YAML or JSON", "remove the line, or start it with #"},
	{regexp.MustCompile(`(^ *-?|:)\x{a0}`), "this line has a no-break space, as web pages do",
		"replace those with plain spaces"},
	{regexp.MustCompile(`(^|[:-]) *\{\{`), "this is a template", "fill it in first, as with: helm template"},
}

// syntaxError rewords the parser's error about a file.
func syntaxError(file, content string, err error) error {
	line := 1
	if match := yamlPrefix.FindStringSubmatch(err.Error()); match != nil && match[1] != "" {
		line, _ = strconv.Atoi(match[1]) // it is digits
	}
	lines := strings.SplitN(content, "\n", line+2)
	for _, near := range []int{line, line + 1, line - 1} {
		for _, d := range debris {
			if near >= 1 && near <= len(lines) && d.pattern.MatchString(lines[near-1]) {
				return fault.Errorf("%s:%d: %s", file, near, d.cause).Hint("%s", d.hint)
			}
		}
	}
	return fault.Errorf("%s:%d: %s", file, line, yamlPrefix.ReplaceAllString(err.Error(), "")).
		Hint("check the indentation, which takes spaces, and the quotes")
}
