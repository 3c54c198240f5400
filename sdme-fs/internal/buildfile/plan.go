package buildfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"sdme/lib/app"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// Settings are what a stage starts with, and what it hands on.
type Settings struct {
	v1.Config
	Author string
	// Unknown says that the base has not been read. A variable that it may set then stays as it is written.
	Unknown bool

	args map[string]string
}

// planner evaluates the instructions of one stage.
type planner struct {
	*File
	Settings
	steps  []Step
	hasCmd bool
}

// Plan lists a stage's steps, starting with those of its base's ONBUILD, and returns its settings.
func (f *File) Plan(s *Stage, base Settings) ([]Step, Settings, error) {
	p := &planner{File: f, Settings: base}
	p.Config, p.args = *base.Config.DeepCopy(), map[string]string{}
	maps.Copy(p.args, base.args)
	p.OnBuild = nil
	for _, trigger := range base.OnBuild {
		parsed, err := parser.Parse(strings.NewReader(trigger))
		if err == nil {
			err = p.follow(parsed.AST.Children[0], Position{f.Name, s.At.Line, "ONBUILD " + trigger})
		}
		if err != nil {
			return nil, base, s.At.Errorf("in its base's ONBUILD %s: %w", text.Printable(trigger), err)
		}
	}
	for _, node := range s.nodes {
		if err := p.follow(node, f.position(node)); err != nil {
			return nil, base, f.position(node).Errorf("%w", err)
		}
	}
	return p.steps, p.Settings, nil
}

// variables returns the arguments, and the environment, which overrides them.
func (p *planner) variables() []string { return app.Merge(environment(p.args), p.Env) }

func (p *planner) lexer() *shell.Lex {
	lex := shell.NewLex(p.escape)
	lex.SkipUnsetEnv = p.Unknown
	return lex
}

func (p *planner) expand(word string) (string, error) {
	expanded, _, err := p.lexer().ProcessWord(word, shell.EnvsFromSlice(p.variables()))
	return expanded, err
}

// expandRaw leaves quotes alone, as in a heredoc.
func (p *planner) expandRaw(word string) (string, error) {
	lex := shell.NewLex('\\')
	lex.SkipProcessQuotes, lex.SkipUnsetEnv = true, p.Unknown
	expanded, _, err := lex.ProcessWord(word, shell.EnvsFromSlice(p.variables()))
	return expanded, err
}

// undecided reports whether a word depends on a base that has not been read.
func (p *planner) undecided(word string) bool { return p.Unknown && strings.Contains(word, "$") }

func (p *planner) follow(node *parser.Node, at Position) error {
	instruction, err := parseInstruction(node)
	if err != nil {
		return err
	}
	if arg, isArg := instruction.(*instructions.ArgCommand); isArg {
		return p.declare(arg, p.args, p.expand)
	}
	if command, expands := instruction.(instructions.SupportsSingleWordExpansion); expands {
		if err := command.Expand(p.expand); err != nil {
			return err
		}
	}
	if command, expands := instruction.(instructions.SupportsSingleWordExpansionRaw); expands {
		if err := command.ExpandRaw(p.expandRaw); err != nil {
			return err
		}
	}
	step := Step{At: at, Dir: path.Join("/", p.WorkingDir), User: p.User}
	switch c := instruction.(type) {
	case *instructions.RunCommand:
		step.Run, err = p.planRun(c, step.Dir)
	case *instructions.CopyCommand:
		step.Copy = &Copy{From: c.From, Chown: c.Chown, Chmod: c.Chmod, Exclude: c.ExcludePatterns, Parents: c.Parents}
		err = p.planCopy(step.Copy, c.SourcesAndDest, step.Dir)
	case *instructions.AddCommand:
		step.Copy = &Copy{
			Add: true, Chown: c.Chown, Chmod: c.Chmod, Exclude: c.ExcludePatterns, Checksum: c.Checksum,
			Unpack:     c.Unpack,
			KeepGitDir: c.KeepGitDir != nil && *c.KeepGitDir,
		}
		err = p.planCopy(step.Copy, c.SourcesAndDest, step.Dir)
	case *instructions.WorkdirCommand:
		if path.IsAbs(c.Path) {
			step.Dir = "/"
		}
		step.Dir = path.Join(step.Dir, c.Path)
		p.WorkingDir = step.Dir
	default:
		return p.set(instruction)
	}
	p.steps = append(p.steps, step)
	return err
}

// command gives a command in the shell form its shell.
func (p *planner) command(line instructions.ShellDependantCmdLine) []string {
	if !line.PrependShell {
		return line.CmdLine
	} else if len(p.Shell) == 0 {
		return []string{"/bin/sh", "-c", strings.Join(line.CmdLine, " ")}
	}
	return append(slices.Clone(p.Shell), strings.Join(line.CmdLine, " "))
}

// set carries out an instruction that only changes the image's settings.
func (p *planner) set(instruction any) error {
	switch c := instruction.(type) {
	case *instructions.EnvCommand:
		for _, pair := range c.Env {
			if err := spec.CheckAppEnv(pair.Key + "=" + pair.Value); err != nil {
				return err
			}
			p.Env = app.Merge(p.Env, []string{pair.Key + "=" + pair.Value})
		}
	case *instructions.LabelCommand:
		for _, pair := range c.Labels {
			p.Labels = with(p.Labels, pair.Key, pair.Value)
		}
	case *instructions.CmdCommand:
		p.Cmd, p.hasCmd = p.command(c.ShellDependantCmdLine), true
	case *instructions.EntrypointCommand:
		if p.Entrypoint = p.command(c.ShellDependantCmdLine); !p.hasCmd {
			p.Cmd = nil
		}
	case *instructions.ExposeCommand:
		return p.expose(c.Ports)
	case *instructions.VolumeCommand:
		for _, volume := range c.Volumes {
			if volume == "" {
				return errors.New("a VOLUME is empty")
			}
			p.Volumes = with(p.Volumes, volume, struct{}{})
		}
	case *instructions.StopSignalCommand:
		if _, err := app.ParseSignal(c.Signal); err != nil && !p.undecided(c.Signal) {
			return err
		}
		p.StopSignal = c.Signal
	case *instructions.HealthCheckCommand:
		h := c.Health
		p.Healthcheck = &v1.HealthConfig{Test: h.Test, Interval: h.Interval, Timeout: h.Timeout,
			StartPeriod: h.StartPeriod, Retries: h.Retries}
	case *instructions.UserCommand:
		p.User = c.User
	case *instructions.ShellCommand:
		p.Shell = c.Shell
	case *instructions.MaintainerCommand:
		p.Author = c.Maintainer
	case *instructions.OnbuildCommand:
		p.OnBuild = append(p.OnBuild, c.Expression)
	default:
		return errors.New("that instruction cannot stand here")
	}
	return nil
}

// expose reads [[IP:]HOST:]PORT[-PORT][/PROTOCOL]. As in Docker, only the container's ports count.
func (p *planner) expose(words []string) error {
	for _, raw := range words {
		expanded, err := p.lexer().ProcessWords(raw, shell.EnvsFromSlice(p.variables()))
		if err != nil {
			return err
		}
		for _, word := range slices.DeleteFunc(expanded, p.undecided) {
			ports, protocol, _ := strings.Cut(strings.ToLower(word[strings.LastIndex(word, ":")+1:]), "/")
			from, to, _ := strings.Cut(ports, "-")
			first, err1 := strconv.ParseUint(from, 10, 16)
			last, err2 := strconv.ParseUint(cmp.Or(to, from), 10, 16)
			if err1 != nil || err2 != nil || last < first || !slices.Contains([]string{"", "tcp", "udp", "sctp"},
				protocol) {
				return fmt.Errorf("%q is not PORT[/tcp|/udp]%s", word, text.NameOddCharacter(word))
			}
			for port := first; port <= last; port++ {
				p.ExposedPorts = with(p.ExposedPorts, fmt.Sprintf("%d/%s", port, cmp.Or(protocol, "tcp")), struct{}{})
			}
		}
	}
	return nil
}

func with[V any](m map[string]V, key string, value V) map[string]V {
	if m == nil {
		m = map[string]V{}
	}
	m[key] = value
	return m
}
