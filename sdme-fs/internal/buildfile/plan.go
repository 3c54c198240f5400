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

	"sdme/lib/spec"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// Step is an instruction that changes files. It holds everything that it depends on, except the files
// that it copies.
type Step struct {
	At Instruction `json:"-"`
	// Dir is the working directory. A step that neither runs nor copies only creates that directory.
	Dir, User string

	Argv, Env []string

	Sources      []string
	Inline       []Heredoc
	Dest         string
	Chown, Chmod string
}

// planner evaluates the instructions after FROM.
type planner struct {
	*File
	config *v1.Config
	args   map[string]string
	steps  []Step
	hasCmd bool
}

// Plan lists the steps, and applies the instructions that change the image's settings to config.
func (f *File) Plan(config *v1.Config) ([]Step, error) {
	p := &planner{File: f, config: config, args: map[string]string{}}
	for _, in := range f.body {
		if err := p.follow(in); err != nil {
			return nil, in.Errorf("%w", err)
		}
	}
	return p.steps, nil
}

func (p *planner) variables() map[string]string {
	variables := maps.Clone(p.args)
	for _, variable := range p.config.Env {
		key, value, _ := strings.Cut(variable, "=")
		variables[key] = value
	}
	return variables
}

func (p *planner) follow(in Instruction) (err error) {
	c, variables := p.config, p.variables()
	step := Step{At: in, Dir: cmp.Or(c.WorkingDir, "/"), User: c.User}
	command, isJSON := jsonForm(in.Text)
	if !isJSON {
		command = []string{"/bin/sh", "-c", in.Text}
	}
	switch in.Verb {
	case "RUN":
		if step.Argv = command; len(in.Heredocs) > 0 {
			step.Argv = heredocCommand(in)
		} else if len(command) == 0 {
			return errors.New("RUN needs a command")
		}
		for _, key := range slices.Sorted(maps.Keys(variables)) {
			step.Env = append(step.Env, key+"="+variables[key])
		}
	case "COPY":
		err = step.planCopy(variables)
	case "WORKDIR":
		if step.Dir, err = expand(in.Text, variables, false); !path.IsAbs(step.Dir) {
			step.Dir = path.Join("/", c.WorkingDir, step.Dir)
		}
		c.WorkingDir = path.Clean(step.Dir)
	case "CMD":
		c.Cmd, p.hasCmd = command, true
		return nil
	case "ENTRYPOINT":
		if c.Entrypoint = command; !p.hasCmd {
			c.Cmd = nil
		}
		return nil
	case "ARG":
		return p.declare(in, p.args, variables)
	default:
		return p.setting(in, variables)
	}
	p.steps = append(p.steps, step)
	return err
}

func heredocCommand(in Instruction) []string {
	if script := in.Heredocs[0].Body; heredocWord.MatchString(in.Text) && strings.HasPrefix(script, "#!") {
		return []string{"/bin/sh", "-c",
			`f=$(mktemp) && printf %s "$0" > "$f" && chmod +x "$f" && "$f"; code=$?; rm -f "$f"; exit $code`, script}
	} else if heredocWord.MatchString(in.Text) {
		return []string{"/bin/sh", "-c", script}
	}
	script := in.Text + "\n"
	for _, doc := range in.Heredocs {
		script += doc.Body + doc.Name + "\n"
	}
	return []string{"/bin/sh", "-c", script}
}

// list reads the arguments of an instruction that has a JSON form too.
func list(in Instruction, variables map[string]string) (words []string, err error) {
	words, isJSON := jsonForm(in.Text)
	if !isJSON {
		return expandWords(in.Text, variables)
	}
	for i := range words {
		if words[i], err = expand(words[i], variables, true); err != nil {
			return nil, err
		}
	}
	return words, nil
}

func (s *Step) planCopy(variables map[string]string) (err error) {
	words, err := list(s.At, variables)
	if err != nil {
		return err
	} else if len(words) < 2 || slices.Contains(words, "") {
		return errors.New("COPY needs a source and a destination")
	}
	s.Sources = slices.DeleteFunc(words[:len(words)-1], heredocWord.MatchString)
	if s.Dest = words[len(words)-1]; !path.IsAbs(s.Dest) {
		s.Dest = s.Dir + "/" + s.Dest
	}
	for _, doc := range s.At.Heredocs {
		if !doc.Literal {
			if doc.Body, err = expand(doc.Body, variables, true); err != nil {
				return err
			}
		}
		s.Inline = append(s.Inline, doc)
	}
	var err1, err2 error
	s.Chown, err1 = flagValue(s.At, "--chown", variables)
	s.Chmod, err2 = flagValue(s.At, "--chmod", variables)
	if _, err := strconv.ParseUint(cmp.Or(s.Chmod, "0"), 8, 12); err != nil {
		return fmt.Errorf("--chmod=%s is not an octal mode", s.Chmod)
	}
	if err1 != nil {
		return err1
	}
	return err2
}

// setting evaluates an instruction that only changes the image's settings.
func (p *planner) setting(in Instruction, variables map[string]string) error {
	words, err := list(in, variables)
	if first, rest := cutWord(in.Text); (in.Verb == "ENV" || in.Verb == "LABEL") && !strings.Contains(first, "=") &&
		rest != "" && rest[0] != '=' && first[0] != '"' {
		rest, err = expand(rest, variables, false) // the old form: ENV KEY the value
		words = []string{first + "=" + rest}
	}
	c := p.config
	for _, word := range words {
		key, value, assigns := strings.Cut(word, "=")
		switch {
		case in.Verb == "USER" && len(words) == 1:
			c.User = word
		case in.Verb == "VOLUME":
			c.Volumes = with(c.Volumes, word, struct{}{})
		case in.Verb == "LABEL" && assigns && key != "":
			c.Labels = with(c.Labels, key, value)
		case in.Verb == "ENV" && assigns && spec.CheckEnv(word) == nil:
			c.Env = append(slices.DeleteFunc(c.Env, func(old string) bool {
				return strings.HasPrefix(old, key+"=")
			}), word)
		case in.Verb == "EXPOSE" && isPort(word):
			port, protocol, _ := strings.Cut(strings.ToLower(word), "/")
			c.ExposedPorts = with(c.ExposedPorts, port+"/"+cmp.Or(protocol, "tcp"), struct{}{})
		default:
			return fmt.Errorf("%q is not %s", word, map[string]string{"USER": "one USER[:GROUP]",
				"EXPOSE": "PORT[/tcp|/udp]", "ENV": "KEY=VALUE", "LABEL": "KEY=VALUE"}[in.Verb])
		}
	}
	return err
}

func isPort(word string) bool {
	ports, protocol, _ := strings.Cut(strings.ToLower(word), "/")
	for port := range strings.SplitSeq(ports, "-") {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return false
		}
	}
	return slices.Contains([]string{"", "tcp", "udp", "sctp"}, protocol)
}

func with[V any](m map[string]V, key string, value V) map[string]V {
	if m == nil {
		m = map[string]V{}
	}
	m[key] = value
	return m
}
