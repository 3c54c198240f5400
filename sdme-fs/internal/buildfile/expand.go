package buildfile

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
)

// expander replaces variables in one word, and takes its quotes away.
type expander struct {
	rest      string
	variables map[string]string
	// inText is for a heredoc, where quotes are ordinary characters.
	inText bool
	depth  int
}

func expand(word string, variables map[string]string, inText bool) (string, error) {
	return (&expander{rest: word, variables: variables, inText: inText}).until(0)
}

// until expands the text up to a closing quote or brace, or to its end if the argument is 0.
func (e *expander) until(closing byte) (string, error) {
	if e.depth++; e.depth > 100 {
		return "", errors.New("quotes and braces nest too deeply")
	}
	defer func() { e.depth-- }()
	var out strings.Builder
	for e.rest != "" {
		c := e.rest[0]
		e.rest = e.rest[1:]
		part, err := string([]byte{c}), error(nil)
		switch quoted := e.inText || closing == '"'; {
		case c == closing && closing != 0:
			return out.String(), nil
		case c == '\\' && e.rest != "" && (!quoted || e.rest[0] == '$' || e.rest[0] == '\\' || e.rest[0] == closing):
			part, e.rest = e.rest[:1], e.rest[1:]
		case c == '$':
			part, err = e.variable()
		case c == '"' && !quoted:
			part, err = e.until('"')
		case c == '\'' && !quoted:
			var closed bool
			if part, e.rest, closed = strings.Cut(e.rest, "'"); !closed {
				err = errors.New("a closing ' is missing")
			}
		}
		if out.WriteString(part); err == nil && out.Len() > 1<<24 {
			err = errors.New("the expansion is too large")
		}
		if err != nil {
			return "", err
		}
	}
	if closing != 0 {
		return "", fmt.Errorf("a closing %c is missing", closing)
	}
	return out.String(), nil
}

func (e *expander) variable() (string, error) {
	var braced bool
	e.rest, braced = strings.CutPrefix(e.rest, "{")
	after := strings.TrimLeftFunc(e.rest, func(r rune) bool {
		return r == '_' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
	})
	name := e.rest[:len(e.rest)-len(after)]
	value, set := e.variables[name]
	if e.rest = after; !braced && name == "" {
		return "$", nil
	} else if !braced {
		return value, nil
	}
	var colon bool
	if e.rest, colon = strings.CutPrefix(e.rest, ":"); colon {
		set = value != ""
	}
	if name == "" || e.rest == "" || !strings.Contains("-+?}", e.rest[:1]) || colon && e.rest[0] == '}' {
		return "", fmt.Errorf("${%s...} is none of ${X}, ${X:-word}, ${X:+word} and ${X:?word}", name)
	}
	operator := e.rest[0]
	if e.rest = e.rest[1:]; operator == '}' {
		return value, nil
	}
	word, err := e.until('}')
	switch {
	case err != nil:
		return "", err
	case operator == '?' && !set:
		return "", fmt.Errorf("%s: %s", name, cmp.Or(word, "it is not set"))
	case operator == '-' && !set, operator == '+' && set:
		return word, nil
	}
	return value, nil
}
