// Package buildfile reads a Dockerfile with BuildKit's parser, and turns its stages into steps. It reads
// and changes nothing else.
package buildfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"sdme/lib/fault"
	"sdme/lib/text"
)

// Position is where an instruction is, and how it starts.
type Position struct {
	File string
	Line int
	Text string
}

func (p Position) String() string {
	first, _, _ := strings.Cut(p.Text, "\n")
	runes := []rune(strings.Join(strings.Fields(first), " "))
	if len(runes) > 100 {
		runes = append(runes[:97], '.', '.', '.')
	}
	return text.Printable(string(runes))
}

// Errorf returns an error that starts with the file and line.
func (p Position) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", p.File, p.Line, fmt.Errorf(format, args...))
}

// Options are what the command line says about a file.
type Options struct {
	// Args are the values of --build-arg.
	Args map[string]string
	// Target names the stage to build. Empty means the last.
	Target string
	// Platform is the one to build for, and Native is this machine's.
	Platform, Native v1.Platform
}

// File is a parsed Dockerfile.
type File struct {
	Name   string
	Stages []*Stage
	Target *Stage
	// Unused lists the build arguments that no ARG declares.
	Unused []string

	given, global map[string]string
	escape        rune
}

// Stage is a FROM, with the instructions after it.
type Stage struct {
	At    Position
	Index int
	// Name is the one after AS, if any.
	Name string

	base, platform string
	// nodes are parsed again for each plan, because expansion changes a parsed instruction.
	nodes []*parser.Node
}

func (s *Stage) String() string { return cmp.Or(s.Name, strconv.Itoa(s.Index)) }

var heredocStart = regexp.MustCompile(`<<-?\s*["']?(\w+)`)

// trimHeredocEnds removes stray spaces after the word that ends a heredoc, which would hide its end.
func trimHeredocEnds(content string) string {
	words := map[string]bool{}
	lines := strings.Split(content, "\n")
	for i, line := range lines {
		if words[strings.TrimSpace(line)] {
			lines[i] = strings.TrimRight(line, " \t\r")
		}
		for _, start := range heredocStart.FindAllStringSubmatch(line, -1) {
			words[start[1]] = true
		}
	}
	return strings.Join(lines, "\n")
}

// Parse reads a Dockerfile, and checks the syntax of all of its stages.
func Parse(name, content string, o Options) (*File, error) {
	f := &File{Name: name, given: o.Args, global: map[string]string{}}
	parsed, err := parser.Parse(strings.NewReader(trimHeredocEnds(content)))
	if err != nil && !strings.Contains(err.Error(), "no instructions") {
		at := Position{File: name, Line: 1}
		if located := new(parser.LocationError); errors.As(err, &located) &&
			len(slices.Concat(located.Locations...)) > 0 {
			at.Line = max(slices.Concat(located.Locations...)[0].Start.Line, 1)
		}
		return nil, at.Errorf("%s", err.Error())
	}
	for prefix, p := range map[string]v1.Platform{"TARGET": o.Platform, "BUILD": o.Native} {
		for key, value := range map[string]string{"PLATFORM": p.String(), "OS": p.OS, "ARCH": p.Architecture,
			"VARIANT": p.Variant, "OSVERSION": ""} {
			f.global[prefix+key] = cmp.Or(o.Args[prefix+key], value)
		}
	}
	f.global["TARGETSTAGE"] = cmp.Or(o.Target, "default")
	declared := maps.Clone(f.global)
	if err == nil {
		f.escape = parsed.EscapeToken
		for _, node := range parsed.AST.Children {
			if err := f.take(node, declared); err != nil {
				return nil, f.position(node).Errorf("%w", err)
			}
		}
	}
	if len(f.Stages) == 0 {
		return nil, fault.Errorf("%s has no FROM", name).Hint("start it with: FROM ROOTFS, or FROM IMAGE")
	}
	for _, key := range slices.Sorted(maps.Keys(o.Args)) {
		if _, used := declared[key]; !used && !IsProxy(key) {
			f.Unused = append(f.Unused, key)
		}
	}
	return f, f.chooseTarget(o.Target)
}

// IsProxy reports whether a build argument is one of those that need no ARG.
func IsProxy(key string) bool {
	return slices.Contains(strings.Fields("http_proxy https_proxy ftp_proxy no_proxy all_proxy"), strings.ToLower(key))
}

func (f *File) position(node *parser.Node) Position {
	return Position{f.Name, node.StartLine, node.Original}
}

func (f *File) chooseTarget(name string) error {
	if f.Target = f.Stages[len(f.Stages)-1]; name == "" {
		return nil
	}
	if f.Target = f.Named(name); f.Target != nil {
		return nil
	}
	var names []string
	for _, s := range f.Stages {
		names = append(names, s.String())
	}
	return fault.Errorf("%s has no stage %q", f.Name, name).Hint("it has %s", text.And(names))
}

// Named returns the stage with a name or an index, or nil.
func (f *File) Named(name string) *Stage {
	for _, s := range slices.Backward(f.Stages) {
		if name != "" && (strings.EqualFold(s.Name, name) || strconv.Itoa(s.Index) == name) {
			return s
		}
	}
	return nil
}

// take adds one instruction to the file, and notes the arguments that it declares.
func (f *File) take(node *parser.Node, declared map[string]string) error {
	instruction, err := parseInstruction(node)
	if err != nil {
		return err
	}
	arg, isArg := instruction.(*instructions.ArgCommand)
	if isArg {
		for _, pair := range arg.Args {
			declared[pair.Key] = ""
		}
	}
	if from, isFrom := instruction.(*instructions.Stage); isFrom {
		f.Stages = append(f.Stages, &Stage{At: f.position(node), Index: len(f.Stages), Name: from.Name,
			base: from.BaseName, platform: from.Platform})
	} else if len(f.Stages) > 0 {
		last := f.Stages[len(f.Stages)-1]
		last.nodes = append(last.nodes, node)
	} else if isArg {
		return f.declare(arg, f.global, f.expandGlobal)
	} else {
		return fmt.Errorf("%s comes before FROM", strings.ToUpper(node.Value))
	}
	return nil
}

// parseInstruction adds our own words to BuildKit's errors.
func parseInstruction(node *parser.Node) (any, error) {
	instruction, err := instructions.ParseInstruction(node)
	if err == nil {
		return instruction, nil
	}
	return nil, fmt.Errorf("%s%s", err.Error(), text.NameOddCharacter(node.Original))
}

func environment(variables map[string]string) (env []string) {
	for _, key := range slices.Sorted(maps.Keys(variables)) {
		env = append(env, key+"="+variables[key])
	}
	return env
}

func (f *File) expandGlobal(word string) (string, error) {
	expanded, _, err := shell.NewLex(f.escape).ProcessWord(word, shell.EnvsFromSlice(environment(f.global)))
	return expanded, err
}

// declare carries out an ARG.
func (f *File) declare(arg *instructions.ArgCommand, into map[string]string,
	expand instructions.SingleWordExpander) error {
	for _, pair := range arg.Args {
		global, isGlobal := f.global[pair.Key]
		if given, ok := f.given[pair.Key]; ok {
			into[pair.Key] = given
		} else if pair.Value != nil {
			value, err := expand(*pair.Value)
			if err != nil {
				return err
			}
			into[pair.Key] = value
		} else if isGlobal {
			into[pair.Key] = global
		}
	}
	return nil
}

// From is what a stage starts from: an earlier stage, or else a root filesystem, an image or scratch.
type From struct {
	Stage          *Stage
	Name, Platform string
}

// From evaluates a stage's FROM.
func (f *File) From(s *Stage) (from From, err error) {
	if from.Name, err = f.expandGlobal(s.base); err == nil {
		from.Platform, err = f.expandGlobal(s.platform)
	}
	if err != nil {
		return from, s.At.Errorf("%s", err.Error())
	} else if from.Name == "" {
		return from, s.At.Errorf("%w", fault.Errorf("%s is empty", s.base).Hint("give it a value with --build-arg"))
	}
	for _, earlier := range f.Stages[:s.Index] {
		if strings.EqualFold(earlier.Name, from.Name) {
			from.Stage = earlier
		}
	}
	return from, nil
}
