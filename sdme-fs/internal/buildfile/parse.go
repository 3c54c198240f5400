package buildfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"sdme/lib/fault"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// File is a build file, read as far as its FROM.
type File struct {
	From     Instruction
	Base     string
	Platform string
	// Unused lists the build arguments that no ARG has declared.
	Unused map[string]string

	body          []Instruction
	given, global map[string]string
}

var verbs = strings.Fields("FROM RUN COPY ARG ENV WORKDIR USER CMD ENTRYPOINT EXPOSE VOLUME LABEL")

// Parse reads a build file, given the values of --build-arg.
func Parse(name, content string, given map[string]string) (*File, error) {
	instructions, err := Lex(name, content)
	if err != nil {
		return nil, err
	}
	f := &File{given: given, Unused: maps.Clone(given), global: map[string]string{}}
	for _, in := range instructions {
		if err := f.take(in); err != nil {
			return nil, in.Errorf("%w", err)
		}
	}
	if f.Base == "" {
		return nil, fault.Errorf("%s has no FROM", name).Hint("start it with: FROM ROOTFS, or FROM IMAGE")
	}
	return f, nil
}

func (f *File) take(in Instruction) error {
	allowed := map[string][]string{"FROM": {"--platform"}, "COPY": {"--chown", "--chmod", "--link"}}[in.Verb]
	switch {
	case !slices.Contains(verbs, in.Verb):
		err := fault.Errorf("%s is not an instruction that sdme takes", text.Printable(in.Verb)).
			Hint("those are %s", text.And(verbs))
		if near := text.Nearest(in.Verb, verbs); in.Verb == "ADD" {
			err = err.Hint("use COPY, or RUN to download and unpack")
		} else if near != "" {
			err = err.Hint("did you mean %s?", near)
		}
		return err
	case in.Text == "":
		return fmt.Errorf("%s needs an argument", in.Verb)
	}
	for _, flag := range in.Flags {
		if name, _, _ := strings.Cut(flag, "="); !slices.Contains(allowed, name) {
			return fmt.Errorf("%s does not take %s here", in.Verb, name)
		}
	}
	switch {
	case in.Verb == "FROM" && f.Base != "":
		return fault.Errorf("a second FROM: builds have one stage").
			Hint("build the other stage first, and COPY fs:NAME:/path from it")
	case f.Base != "":
		f.body = append(f.body, in)
		return nil
	case in.Verb == "ARG":
		return f.declare(in, f.global, f.global)
	case in.Verb != "FROM":
		return fmt.Errorf("%s comes before FROM", in.Verb)
	}
	words, err := expandWords(in.Text, f.global)
	if err != nil {
		return err
	} else if len(words) != 1 && (len(words) != 3 || !strings.EqualFold(words[1], "AS")) || words[0] == "" {
		return errors.New("FROM takes one root filesystem or image")
	}
	f.From, f.Base = in, words[0]
	f.Platform, err = flagValue(in, "--platform", f.global)
	return err
}

func flagValue(in Instruction, name string, variables map[string]string) (string, error) {
	for _, flag := range in.Flags {
		if value, ok := strings.CutPrefix(flag, name+"="); ok {
			return expand(value, variables, false)
		}
	}
	return "", nil
}

// declare carries out an ARG.
func (f *File) declare(in Instruction, args, variables map[string]string) error {
	words, err := expandWords(in.Text, variables)
	for _, word := range words {
		name, value, hasDefault := strings.Cut(word, "=")
		if err := spec.CheckEnv(name + "="); err != nil {
			return err
		}
		if given, ok := f.given[name]; ok {
			args[name] = given
		} else if global, ok := f.global[name]; hasDefault {
			args[name] = value
		} else if ok {
			args[name] = global
		}
		delete(f.Unused, name)
	}
	return err
}

func expandWords(s string, variables map[string]string) (words []string, err error) {
	words = rawWords(s)
	for i := range words {
		if words[i], err = expand(words[i], variables, false); err != nil {
			return nil, err
		}
	}
	return words, nil
}

// jsonForm reads the form ["a", "b"]. Anything else is the shell form.
func jsonForm(s string) (words []string, ok bool) {
	ok = strings.HasPrefix(s, "[") && json.Unmarshal([]byte(s), &words) == nil
	return words, ok
}
