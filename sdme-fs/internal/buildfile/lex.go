// Package buildfile reads build files: single-stage Dockerfiles, and sdme's own sources for COPY.
package buildfile

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

// Instruction is one logical line, with nothing expanded.
type Instruction struct {
	File string
	Line int
	// Verb is in upper case. Flags are the words before Text that start with "--".
	Verb     string
	Flags    []string
	Text     string
	Heredocs []Heredoc
}

// Heredoc is the lines that follow an instruction with <<NAME in it.
type Heredoc struct {
	Name, Body string
	// Literal is true if the name was quoted, which turns expansion off.
	Literal bool
}

// Errorf gives an error the instruction's file and line.
func (in Instruction) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", in.File, in.Line, fmt.Errorf(format, args...))
}

func (in Instruction) String() string {
	return strings.Join(append(append([]string{in.Verb}, in.Flags...), in.Text), " ")
}

func cutWord(s string) (word, rest string) {
	if i := strings.IndexFunc(s, unicode.IsSpace); i >= 0 {
		return s[:i], strings.TrimSpace(s[i:])
	}
	return s, ""
}

// Lex splits a file into instructions.
func Lex(file, content string) (instructions []Instruction, err error) {
	lines := strings.Split(content, "\n")
	skippable := func(line string) bool { line = strings.TrimSpace(line); return line == "" || line[0] == '#' }
	for i := 0; i < len(lines); i++ {
		in := Instruction{File: file, Line: i + 1}
		if directive := strings.ToLower(strings.Join(strings.Fields(lines[i]), "")); len(instructions) == 0 &&
			directive == "#escape=`" {
			return nil, in.Errorf("only \\ can be the escape character")
		} else if skippable(lines[i]) {
			continue
		}
		var logical strings.Builder
		for more := true; more && i < len(lines); i++ {
			if !skippable(lines[i]) {
				var part string
				part, more = strings.CutSuffix(strings.TrimRightFunc(lines[i], unicode.IsSpace), `\`)
				logical.WriteString(part)
			}
		}
		in.Verb, in.Text = cutWord(strings.TrimSpace(logical.String()))
		for in.Verb = strings.ToUpper(in.Verb); strings.HasPrefix(in.Text, "--"); {
			var flag string
			flag, in.Text = cutWord(in.Text)
			in.Flags = append(in.Flags, flag)
		}
		if in.Verb == "RUN" || in.Verb == "COPY" {
			used, err := in.readHeredocs(lines[min(i, len(lines)):])
			if err != nil {
				return nil, err
			}
			i += used
		}
		instructions, i = append(instructions, in), i-1
	}
	return instructions, nil
}

var heredocWord = regexp.MustCompile(`^\d*<<(-?)(["']?)([A-Za-z_][\w.-]*)["']?$`)

func (in *Instruction) readHeredocs(lines []string) (used int, err error) {
	for _, word := range rawWords(in.Text) {
		match := heredocWord.FindStringSubmatch(word)
		if match == nil {
			continue
		}
		var body strings.Builder
		for ; ; used++ {
			if used == len(lines) {
				return 0, in.Errorf("no line %s ends the heredoc", match[3])
			}
			line := lines[used]
			if match[1] == "-" {
				line = strings.TrimLeft(line, "\t")
			}
			if strings.TrimRightFunc(line, unicode.IsSpace) == match[3] {
				break
			}
			body.WriteString(line + "\n")
		}
		in.Heredocs, used = append(in.Heredocs, Heredoc{match[3], body.String(), match[2] != ""}), used+1
	}
	return used, nil
}

// rawWords splits at blanks outside quotes, and keeps the quotes.
func rawWords(s string) (words []string) {
	var quote rune
	start, escaped, depth := -1, false, 0
	for i, r := range s + " " {
		switch {
		case i == len(s) || unicode.IsSpace(r) && quote == 0 && !escaped && depth == 0:
			if start >= 0 {
				words, start = append(words, s[start:i]), -1
			}
			continue
		case escaped:
			escaped = false
		case r == '\\' && quote != '\'':
			escaped = true
		case r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			quote = r
		case quote == 0 && r == '{' && strings.HasSuffix(s[:i], "$"):
			depth++
		case quote == 0 && r == '}' && depth > 0:
			depth--
		}
		if start < 0 {
			start = i
		}
	}
	return words
}
