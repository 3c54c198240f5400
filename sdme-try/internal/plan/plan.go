// Package plan works out what applying a clone would change on the host. It changes nothing.
package plan

import (
	"context"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/changes"
	"sdme/lib/layer"
	"sdme/lib/mount"
	"sdme/lib/netfiles"
	"sdme/lib/review"
	"sdme/lib/tree"
)

// Selection chooses among a clone's changes.
type Selection struct {
	Paths review.Paths
	// Exclude holds patterns. One with a slash matches a whole path, and any other matches a name.
	Exclude []string
}

// Plan is what an apply does. It is valid while its side is open and frozen.
type Plan struct {
	Summary review.Summary
	// Changes are in the order of a sorted walk, and Groups are the same changes as units of one rename.
	Changes []*Change
	Groups  []Group
	// Conflicts stop the apply, unless it is forced and none of them is final.
	Conflicts []Conflict
	// Boot lists the changes to what the machine boots from that were not asked for by name.
	Boot []string
	// Separated lists the modified files whose other hard links on the host keep the old content.
	Separated []string
}

// Conflict is a path that the host has changed too.
type Conflict struct {
	Path string `json:"path"`
	Why  string `json:"why"`
	// Final says that -f does not override it.
	Final bool `json:"final"`
}

// Change is one path that the host gets from the clone.
type Change struct {
	Path string
	// New is nil for a deletion, and Host is nil for an addition.
	New  *tree.Entry
	Host *unix.Stat_t
	// A regular file's content is in Source, unless Content is set.
	Source  changes.Source
	Content []byte
	// Inode is set for a file that has several names in the clone. LinkTo is one of those that the host
	// has already.
	Inode  Inode
	LinkTo string
}

// Inode identifies a file.
type Inode struct{ device, number uint64 }

// Kind is A, M or D.
func (c *Change) Kind() string {
	switch {
	case c.Host == nil:
		return "A"
	case c.New == nil:
		return "D"
	}
	return "M"
}

func isDir(st *unix.Stat_t) bool { return st != nil && st.Mode&unix.S_IFMT == unix.S_IFDIR }

// KeepsDirectory reports whether only the owner, mode or attributes of a directory change.
func (c *Change) KeepsDirectory() bool { return isDir(c.Host) && c.New != nil && c.New.IsDir() }

type planner struct {
	Plan
	Selection
	*review.Side
	noise  *changes.Noise
	mounts mount.Table
	layers []layer.Layer
	// host is the host's own files, where the clone's start hides some of them.
	host *changes.Stack
	// unchanged has, for each file with several names, the first name that the host has too.
	unchanged map[Inode]*Change
}

// Make compares a frozen clone with the host.
func Make(ctx context.Context, side *review.Side, selection Selection) (*Plan, error) {
	p := &planner{Selection: selection, Side: side, noise: review.NoiseOf(side), unchanged: map[Inode]*Change{}}
	var err error
	if p.mounts, err = mount.Visible(); err != nil {
		return nil, err
	}
	p.layers = side.Layers()
	if p.host, err = changes.Open(p.layers, false); err != nil {
		return nil, err
	}
	defer p.host.Close()
	written := side.Written()
	err = changes.Comparison{
		Enter: func(at string) bool { return p.Paths.Leads(at) && !p.excludes(at) },
		Visit: func(c changes.Change) error {
			if !p.Paths.Has(c.Path) || p.noise.Is(c, written) {
				return nil
			}
			return p.visit(ctx, c)
		},
		Unchanged: func(c changes.Change) error { return p.visitUnchanged(ctx, c) },
	}.Run(ctx, side.Start, side.Now)
	if err == nil {
		err = p.group(ctx)
	}
	if err != nil {
		return nil, err
	}
	for _, c := range p.Changes {
		if kept := p.unchanged[c.Inode]; kept != nil {
			c.LinkTo = kept.Path
		}
	}
	p.findSeparated()
	p.Summary.Finish(side.Start, side.Now)
	return &p.Plan, nil
}

func (p *planner) excludes(name string) bool {
	return slices.ContainsFunc(p.Exclude, func(pattern string) bool {
		whole, _ := path.Match(path.Join("/", pattern), name) // the patterns were checked with their flag
		base, _ := path.Match(pattern, path.Base(name))
		return whole || base
	})
}

func (p *planner) leaveOut(name, why string) {
	p.Summary.LeftOut = append(p.Summary.LeftOut, review.Remark{Path: name, Why: why})
}

func (p *planner) visit(ctx context.Context, c changes.Change) error {
	change := &Change{Path: c.Path, Host: p.Side.Conflicts.OnHost(c.Path)}
	// The host has a file where the clone saw none, because that directory started empty.
	unseen := c.Old == nil && change.Host != nil
	if unseen && p.host.Agrees(c.Path, c.New) || c.New == nil && change.Host == nil && !p.Start.Seeded(c.Path) {
		return nil
	}
	if unseen && isDir(change.Host) && c.New.IsDir() {
		return nil // the two are merged, and the host's keeps its owner and mode
	}
	if why := p.whyNever(c, unseen); why != "" {
		p.Summary.Add(c, false)
		if why == whyHidden {
			p.refuseHidden(c.Path)
		} else {
			p.leaveOut(c.Path, why)
		}
		return nil
	}
	why := p.Conflict(ctx, c)
	if why == "" && unseen && !p.wasApplied(c.Path) {
		why = "the host has its own, which the clone could not see"
	}
	if p.Summary.Add(c, why != ""); why != "" {
		p.Plan.Conflicts = append(p.Plan.Conflicts, Conflict{c.Path, why, review.IsDatabase(c.Path)})
	}
	if isBoot(c.Path) && !slices.ContainsFunc(p.Paths, func(named string) bool {
		return isBoot(named) && tree.Within(c.Path, named)
	}) {
		p.Boot = append(p.Boot, c.Path)
	}
	p.Changes = append(p.Changes, change)
	return change.describe(c.New)
}

// describe takes from a node all that is needed to create its file later.
func (c *Change) describe(n *changes.Node) error {
	if n == nil {
		return nil
	}
	if c.New = n.Entry; n.IsDir() {
		return nil
	}
	c.Source = n.Source()
	if c.Path == "/etc/hosts" && n.Type() == unix.S_IFREG {
		c.Content = []byte(netfiles.OwnHosts(string(n.Head(n.Size))))
		c.New.Size, c.New.Sparse = int64(len(c.Content)), false
		return nil
	}
	st, err := n.Stat()
	if st.Nlink > 1 {
		c.Inode = Inode{st.Dev, st.Ino}
	}
	return err
}

// visitUnchanged looks for hard links that the clone has made to files that it has not changed.
func (p *planner) visitUnchanged(ctx context.Context, c changes.Change) error {
	if c.New.IsDir() || !c.New.InUpper() {
		return nil
	}
	same := &Change{Path: c.Path}
	if err := same.describe(c.New); err != nil || same.Inode == (Inode{}) {
		return err
	}
	if same.Host = p.Side.Conflicts.OnHost(c.Path); same.Host == nil || p.whyNever(c, false) != "" {
		return nil
	}
	first := p.unchanged[same.Inode]
	if first == nil {
		p.unchanged[same.Inode] = same
	} else if first.Host.Ino != same.Host.Ino && p.Paths.Has(c.Path) {
		return p.visit(ctx, c) // two files with equal content have become one
	}
	return nil
}

func (p *planner) wasApplied(name string) bool {
	for ; name != "/"; name = path.Dir(name) {
		if _, applied := p.Side.Conflicts.Applied[name]; applied {
			return true
		}
	}
	return false
}

func (p *planner) findSeparated() {
	names := map[Inode]int{}
	for _, c := range p.Changes {
		if c.Host != nil {
			names[Inode{c.Host.Dev, c.Host.Ino}]++
		}
	}
	for _, c := range p.Changes {
		if c.Kind() == "M" && !isDir(c.Host) && int(c.Host.Nlink) > names[Inode{c.Host.Dev, c.Host.Ino}] {
			p.Separated = append(p.Separated, c.Path)
		}
	}
}
