package plan

import (
	"path"
	"slices"

	"sdme/lib/changes"
	"sdme/lib/review"
	"sdme/lib/tree"
)

// whyHidden is the reason for a conflict that no flag overrides. The clone's version was made without
// a look at the host's.
const whyHidden = "the host's was hidden from the clone"

// mayHide reports whether --sandbox or --hide can have hidden something at or below a path.
func (p *planner) mayHide(name string) bool {
	return p.Sandbox || slices.ContainsFunc(p.Spec.Hidden, func(hidden string) bool {
		return tree.Within(name, hidden) || tree.Within(hidden, name)
	})
}

// wasHidden reports whether a change would overwrite or delete something that was hidden.
func (p *planner) wasHidden(c changes.Change, unseen bool) bool {
	if !p.mayHide(c.Path) || p.wasApplied(c.Path) {
		return false
	}
	replaced := review.IsDatabase(c.Path) || c.Path == "/etc/sudoers"
	return unseen || replaced && p.Start.Seeded(c.Path) ||
		c.Old != nil && c.Old.IsOpaque() && p.Side.Conflicts.OnHost(c.Path) != nil
}

func (p *planner) refuseHidden(name string) {
	p.Plan.Conflicts = append(p.Plan.Conflicts, Conflict{name, whyHidden, true})
	p.Summary.Conflicts = append(p.Summary.Conflicts, name)
}

// Hidden lists the paths that stop the apply because they were hidden.
func (p *Plan) Hidden() (paths []string) {
	for _, c := range p.Conflicts {
		if c.Why == whyHidden {
			paths = append(paths, c.Path)
		}
	}
	return paths
}

// Applicable returns a few paths that cover the changes, apart from the hidden ones and their directories.
func (p *Plan) Applicable() (paths []string) {
	hidden, top := p.Hidden(), ""
	leadsToHidden := func(dir string) bool {
		return slices.ContainsFunc(hidden, func(h string) bool { return tree.Within(h, dir) })
	}
	for _, c := range p.Changes {
		switch {
		case leadsToHidden(c.Path) || slices.ContainsFunc(hidden,
			func(h string) bool { return tree.Within(c.Path, h) }):
		case top != "" && tree.Within(c.Path, top):
			for last := &paths[len(paths)-1]; !tree.Within(c.Path, *last); {
				*last = path.Dir(*last)
			}
		default:
			for top = c.Path; !leadsToHidden(path.Dir(top)) && path.Dir(top) != "/"; {
				top = path.Dir(top)
			}
			paths = append(paths, c.Path)
		}
	}
	return paths
}
