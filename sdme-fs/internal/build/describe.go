package build

import (
	"bufio"
	"fmt"
	"io"

	"sdme/lib/text"
	"sdme/sdme-fs/internal/buildfile"
)

// Describe prints the stages and steps of a file. It reads nothing else, so it cannot know what a base
// image sets, or adds with ONBUILD.
func Describe(out io.Writer, f *buildfile.File) error {
	d := &description{File: f, plans: map[*buildfile.Stage]*plan{}}
	if _, err := d.plan(f.Target); err != nil {
		return err
	}
	w := bufio.NewWriter(out)
	for _, s := range f.Stages {
		p := d.plans[s]
		if p == nil {
			fmt.Fprintf(w, "stage %s is not needed\n", s)
			continue
		}
		fmt.Fprintf(w, "stage %s, from %s\n", s, text.Printable(p.from.Name))
		for i, step := range p.steps {
			fmt.Fprintf(w, "  [%d/%d] %s\n", i+1, len(p.steps), step.At)
		}
	}
	return w.Flush()
}

type description struct {
	*buildfile.File
	plans map[*buildfile.Stage]*plan
}

type plan struct {
	from     buildfile.From
	steps    []buildfile.Step
	settings buildfile.Settings
}

func (d *description) plan(s *buildfile.Stage) (*plan, error) {
	if p, seen := d.plans[s]; seen && p == nil {
		return nil, s.At.Errorf("the stage %s depends on itself", s)
	} else if seen {
		return p, nil
	}
	d.plans[s] = nil
	from, err := d.From(s)
	if err != nil {
		return nil, err
	}
	p := &plan{from: from, settings: buildfile.Settings{Unknown: from.Name != "scratch"}}
	if from.Stage != nil {
		parent, err := d.plan(from.Stage)
		if err != nil {
			return nil, err
		}
		p.settings = parent.settings
	}
	if p.steps, p.settings, err = d.Plan(s, p.settings); err != nil {
		return nil, err
	}
	for _, step := range p.steps {
		for _, name := range step.Reads() {
			if source := d.Named(name); source != nil {
				if _, err := d.plan(source); err != nil {
					return nil, err
				}
			}
		}
	}
	d.plans[s] = p
	return p, nil
}
