package cli

import (
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"sdme/lib/text"
)

// Flags holds a verb's flags. Each is declared with its names, such as "r, fs", and a help text. A
// `WORD` in backquotes in that text is the placeholder for the value. A flag with no help text is
// hidden.
type Flags struct {
	set     *flag.FlagSet
	all     []*definition
	group   string
	failure error // why the last value was refused
	// refused maps the names of other programs' flags to what to use instead.
	refused map[string]string
}

type definition struct {
	names []string
	// value is the placeholder for the value, or empty for a switch.
	value, help, group string
	apply              func(string) error
	// optional decides whether the first of the following words is the value.
	optional func(following []string) bool
	choices  []string
	given    bool
}

func newFlags() *Flags {
	f := &Flags{set: flag.NewFlagSet("", flag.ContinueOnError), refused: map[string]string{}}
	f.set.SetOutput(io.Discard)
	return f
}

// Group puts the flags that follow under a heading in the help.
func (f *Flags) Group(heading string) { f.group = heading }

func (f *Flags) define(names, help string, apply func(string) error) *definition {
	d := &definition{names: text.List(names), help: strings.ReplaceAll(help, "`", ""), group: f.group, apply: apply}
	if parts := strings.Split(help, "`"); len(parts) == 3 {
		d.value = parts[1]
	}
	f.all = append(f.all, d)
	f.set.Func(d.long(), d.help, func(value string) error {
		d.given = true
		if err := apply(value); err != nil {
			f.failure = fmt.Errorf("--%s: %w", d.long(), err)
		}
		return f.failure
	})
	return d
}

func (d *definition) long() string {
	return d.names[slices.IndexFunc(d.names, func(name string) bool { return len(name) > 1 })]
}

func (f *Flags) find(name string) *definition {
	for _, d := range f.all {
		if slices.Contains(d.names, name) {
			return d
		}
	}
	return nil
}

// Refuse names a flag that people know from another program, and says what to use instead.
func (f *Flags) Refuse(names, instead string) {
	for _, name := range text.List(names) {
		f.refused[name] = instead
	}
}

// Given reports whether a flag was on the command line.
func (f *Flags) Given(name string) bool { return f.find(name) != nil && f.find(name).given }

// Func declares a flag whose value goes to a function, each time that it is given.
func (f *Flags) Func(names, help string, apply func(string) error) { f.define(names, help, apply) }

// Bool declares a switch.
func (f *Flags) Bool(v *bool, names, help string) {
	f.define(names, help, func(s string) (err error) {
		*v, err = text.Bool(s)
		return err
	})
}

// Switch declares a switch that calls a function when it is turned on.
func (f *Flags) Switch(names, help string, turnOn func() error) {
	f.define(names, help, func(s string) error {
		if on, err := text.Bool(s); err != nil || !on {
			return err
		}
		return turnOn()
	})
}

// String declares a flag with a value.
func (f *Flags) String(v *string, names, help string) {
	f.define(names, help, func(s string) error { *v = s; return nil })
}

// Choice declares a flag with one of a few values.
func (f *Flags) Choice(v *string, names, help string, choices ...string) {
	d := f.define(names, help, func(s string) error {
		if !slices.Contains(choices, s) {
			return fmt.Errorf("%q is not one of %s", s, strings.Join(choices, ", "))
		}
		*v = s
		return nil
	})
	if d.choices = choices; d.value == "" {
		d.value = strings.Join(choices, "|")
	}
}

// Strings declares a flag that may be repeated.
func (f *Flags) Strings(v *[]string, names, help string) {
	f.define(names, help, func(s string) error { *v = append(*v, s); return nil })
}

// List declares a flag that may be repeated, and takes values between commas.
func (f *Flags) List(v *[]string, names, help string) {
	f.define(names, help, func(s string) error { *v = append(*v, text.List(s)...); return nil })
}

// Seconds declares a flag with a time in whole seconds.
func (f *Flags) Seconds(v *time.Duration, names, help string) {
	f.define(names, help, func(s string) error {
		n, err := strconv.ParseInt(s, 10, 32)
		if err != nil || n < 1 {
			return fmt.Errorf("%q is not a number of seconds, 1 or more", s)
		}
		*v = time.Duration(n) * time.Second
		return nil
	})
}

// OptionalFunc is like Optional, but passes each value to a function.
func (f *Flags) OptionalFunc(names, help string, takes func(following []string) bool, apply func(string) error) {
	f.define(names, help, apply).optional = takes
}

// Optional declares a flag whose value may be left out. The next word is its value if takes returns
// true.
func (f *Flags) Optional(v *string, names, help string, takes func(following []string) bool) {
	f.define(names, help, func(s string) error { *v = s; return nil }).optional = takes
}
