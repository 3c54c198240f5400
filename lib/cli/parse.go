package cli

import (
	"slices"
	"strings"

	"github.com/peterbourgon/ff/v3"

	"sdme/lib/fault"
	"sdme/lib/text"
)

func (e *Env) flagsOf(verb *Verb) *Flags {
	f := newFlags()
	if verb.Flags != nil {
		verb.Flags(f)
	}
	f.Group("Global options")
	e.registerGlobals(f)
	f.Bool(&e.help, "h, help", "show this help")
	return f
}

func (e *Env) registerGlobals(f *Flags) {
	verbose := "v, verbose"
	if f.find("v") != nil { // in run, it is Docker's flag for volumes
		verbose = "verbose"
	}
	f.Bool(&e.Verbose, verbose, "report each step (default: $SDME_VERBOSE)")
	f.String(&e.configPath, "config", "read the settings from `FILE` (default: $SDME_CONFIG, or /etc/sdme.conf)")
}

// readEnvironment sets each global flag from its variable, such as SDME_CONFIG for --config. The
// command line is parsed afterwards, and so overrides it. A verb's own flags have no variables,
// because a forgotten SDME_FORCE would be dangerous.
func (e *Env) readEnvironment() error {
	globals := newFlags()
	e.registerGlobals(globals)
	if err := ff.Parse(globals.set, nil, ff.WithEnvVarPrefix("SDME")); err != nil {
		return fault.Usagef("%w", err)
	}
	return nil
}

// parse descends from a group to the verb that is meant, sets its flags, and
// returns its arguments.
func (e *Env) parse(verb *Verb, words []string) (flags *Flags, args []string, err error) {
	for {
		flags = e.flagsOf(verb)
		rest, limit := verb.Rest, verb.MaxArgs
		if len(verb.Verbs) > 0 {
			rest, limit = AfterArgs, 0
		}
		line, err := flags.split(words, rest, limit)
		if err == nil {
			err = flags.apply(line.flags)
		}
		switch {
		case err != nil:
			return nil, nil, err
		case len(verb.Verbs) == 0:
			e.Rest = line.rest
			return flags, line.args, e.checkCount(verb, line.args)
		case len(line.rest) == 0 && e.help:
			return flags, nil, nil
		}
		if *verb, err = verb.choose(line.rest); err != nil {
			return nil, nil, err
		}
		e.name, words = e.name+" "+verb.Name, line.rest[1:]
	}
}

func (v Verb) choose(words []string) (Verb, error) {
	var names []string
	for _, sub := range v.Verbs {
		if len(words) > 0 && (sub.Name == words[0] || slices.Contains(sub.Aliases, words[0])) {
			return sub, nil
		}
		if sub.Summary != "" {
			names = append(names, sub.Name)
		}
	}
	if len(words) == 0 {
		return v, fault.Usagef("give a command: %s", strings.Join(names, ", "))
	}
	err := fault.Usagef("unknown command %q", words[0]).Hint("the commands are %s", text.And(names))
	if near := text.Nearest(words[0], names); near != "" {
		err = err.Hint("did you mean %s?", near)
	}
	return v, err
}

func (e *Env) checkCount(verb *Verb, args []string) error {
	usage, _, _ := strings.Cut(verb.Usage, "\n")
	switch {
	case e.help:
	case len(args) < verb.MinArgs:
		return fault.Usagef("an argument is missing").Hint("usage: %s %s", e.name, usage)
	case len(args) > verb.MaxArgs:
		return fault.Usagef("unexpected argument %q", args[verb.MaxArgs]).Hint("usage: %s %s", e.name, usage)
	}
	return nil
}

// line is a command line split into its parts. Its flags are written as --name=value.
type line struct{ flags, args, rest []string }

func (f *Flags) split(words []string, rest Rest, maxArgs int) (l line, err error) {
	for len(words) > 0 {
		word := words[0]
		full := rest == AfterArgs && len(l.args) >= maxArgs
		switch {
		case rest == AfterLastArg && len(l.args) >= maxArgs:
			if l.rest = words; word == "--" {
				l.rest = words[1:]
			}
			return l, nil
		case word == "--":
			// Arguments that are still missing come first, as in: exec -- NAME COMMAND
			take := len(words) - 1
			switch rest {
			case AfterDashes:
				take = 0
			case AfterArgs, AfterLastArg:
				take = min(take, maxArgs-len(l.args))
			}
			l.args, l.rest = append(l.args, words[1:1+take]...), words[1+take:]
			return l, nil
		case strings.HasPrefix(word, "-") && word != "-":
			flags, used, err := f.read(word, words[1:])
			if unknown := used < 0; unknown && full && maxArgs > 0 {
				l.rest = words
				return l, nil
			} else if err != nil {
				return l, err
			}
			l.flags, words = append(l.flags, flags...), words[1+used:]
		case full:
			l.rest = words
			return l, nil
		default:
			l.args, words = append(l.args, word), words[1:]
		}
	}
	return l, nil
}

// read expands the flags in one word, which is --name, --name=value, -abc or -nVALUE. It also returns
// how many of the following words it consumed, or -1 if a flag is unknown.
func (f *Flags) read(word string, following []string) (flags []string, used int, err error) {
	for word != "" {
		name, value, hasValue := strings.Cut(strings.TrimPrefix(word, "--"), "=")
		spelled, next := "--"+name, ""
		if !strings.HasPrefix(word, "--") {
			spelled, name, value = word[:2], word[1:2], strings.TrimPrefix(word[2:], "=")
			hasValue = len(word) > 2
		}
		d := f.find(name)
		switch {
		case d == nil:
			return nil, -1, f.unknown(spelled, word)
		case d.value == "" && len(spelled) == 2 && hasValue && word[2] != '=':
			value, next = "true", "-"+value
		case d.value == "" && !hasValue:
			value = "true"
		case hasValue:
		case d.optional != nil:
			if len(following) > 0 && d.optional(following) {
				value, used = following[0], 1
			}
		case len(following) == 0:
			return nil, 0, fault.Usagef("%s needs a value: %[1]s %s", spelled, d.value)
		default:
			value, used = following[0], 1
		}
		flags, word = append(flags, "--"+d.long()+"="+value), next
	}
	return flags, used, nil
}

func (f *Flags) unknown(spelled, word string) error {
	if instead, known := f.refused[strings.TrimLeft(spelled, "-")]; known {
		return fault.Usagef("%s is not supported", spelled).Hint("%s", instead)
	}
	var names []string
	for _, d := range f.all {
		names = append(names, d.long())
	}
	err := fault.Usagef("unknown flag %s", text.Printable(spelled))
	word, _, _ = strings.Cut(strings.TrimLeft(word, "-"), "=")
	if near := text.Nearest(word, names); near != "" {
		err = err.Hint("did you mean --%s?", near)
	}
	return err
}

// Resume parses the flags at the start of words, which were first taken to be a command, and returns
// the remaining words.
func (f *Flags) Resume(words []string) ([]string, error) {
	line, err := f.split(append([]string{"NAME"}, words...), AfterArgs, 1)
	if err == nil {
		err = f.apply(line.flags)
	}
	return line.rest, err
}

// apply passes flags to ff. split has already moved them before the arguments and written them as
// --name=value.
func (f *Flags) apply(flags []string) error {
	if err := ff.Parse(f.set, flags); err != nil {
		if f.failure != nil {
			err = f.failure
		}
		return fault.Usagef("%w", err)
	}
	return nil
}
