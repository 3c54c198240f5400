package plan

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"path"

	"sdme/lib/text"
	"sdme/lib/tree"
)

// Group is what one rename changes: a path, which comes first, and all the changes below it. A
// directory that stays is a group by itself.
type Group []*Change

// group puts the changes into groups. It adds the parents that the host lacks, and leaves out the
// removal of a directory in which something has to stay.
func (p *planner) group(ctx context.Context) error {
	selected := map[string]bool{}
	for _, c := range p.Changes {
		selected[c.Path] = true
	}
	g := grouper{planner: p, dirs: map[string]bool{"/": true}}
	found := p.Changes
	p.Changes = nil
	for _, c := range found {
		if isDir(c.Host) && !c.KeepsDirectory() && !g.covers(c.Path) {
			if stays, err := p.firstUnselected(ctx, c.Path, selected); err != nil {
				return err
			} else if stays != "" && p.mayHide(stays) && p.Start.Entry(stays) == nil && !p.excludes(stays) &&
				p.Paths.Has(stays) {
				p.refuseHidden(c.Path)
				continue
			} else if stays != "" {
				p.leaveOut(c.Path, "it holds files of the host that stay")
				continue
			}
		}
		if c.New != nil {
			if err := g.addParents(path.Dir(c.Path)); err != nil {
				return err
			}
		}
		g.add(c)
	}
	return nil
}

// firstUnselected returns a path that the host has in a directory, and that is not among the selected ones.
func (p *planner) firstUnselected(ctx context.Context, dir string, selected map[string]bool) (found string, err error) {
	host := p.Side.Conflicts.Host
	err = tree.Walker{Shallow: true}.Walk(ctx, host, dir, dir, func(e *tree.Entry, _ io.Reader) error {
		if !selected[e.Path] {
			found = e.Path
			return fs.SkipAll
		}
		return nil
	})
	if found != "" {
		return found, nil
	}
	return "", err
}

type grouper struct {
	*planner
	// dirs holds the directories that the host has or gets.
	dirs map[string]bool
}

// covers reports whether a path belongs to the last group.
func (g *grouper) covers(name string) bool {
	if len(g.Groups) == 0 {
		return false
	}
	top := g.Groups[len(g.Groups)-1][0]
	return !top.KeepsDirectory() && tree.Within(name, top.Path)
}

func (g *grouper) add(c *Change) {
	if !g.covers(c.Path) {
		g.Groups = append(g.Groups, nil)
	}
	last := len(g.Groups) - 1
	g.Changes, g.Groups[last] = append(g.Changes, c), append(g.Groups[last], c)
	if c.New != nil && c.New.IsDir() {
		g.dirs[c.Path] = true
	}
}

// addParents adds the directories on the way to a change that were not selected, or that a boot made.
func (g *grouper) addParents(dir string) error {
	if g.dirs[dir] {
		return nil
	}
	if err := g.addParents(path.Dir(dir)); err != nil {
		return err
	}
	g.dirs[dir] = true
	switch host, wanted := g.Side.Conflicts.OnHost(dir), g.Now.Entry(dir); {
	case isDir(host):
	case wanted == nil:
		return fmt.Errorf("cannot read %s in the clone", text.Printable(dir))
	case host != nil:
		g.Plan.Conflicts = append(g.Plan.Conflicts, Conflict{dir, "on the host it is not a directory", true})
		g.Summary.Conflicts = append(g.Summary.Conflicts, dir)
	default:
		g.add(&Change{Path: dir, New: wanted})
	}
	return nil
}
