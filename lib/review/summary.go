package review

import (
	"cmp"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"sdme/lib/changes"
	"sdme/lib/gateway"
	"sdme/lib/review/internal/packages"
	"sdme/lib/tree"
)

// Summary is the review of a comparison, as in the JSON output. It is complete after Finish.
type Summary struct {
	Added    int `json:"added"`
	Modified int `json:"modified"`
	Deleted  int `json:"deleted"`
	// Bytes is the size of the added and modified files.
	Bytes     int64       `json:"bytes"`
	Packages  []Package   `json:"packages"`
	Units     []Unit      `json:"units"`
	Users     []Account   `json:"users"`
	Groups    []Account   `json:"groups"`
	Sensitive []Remark    `json:"sensitive"`
	Folders   []Directory `json:"folders"`
	// Connections is empty for a container without a gateway, whose traffic sdme does not see.
	Connections []gateway.Connection `json:"connections"`
	// Conflicts lists the paths that the host has changed too.
	Conflicts []string `json:"conflicts"`
	// LeftOut lists the changes that apply does not make. Only try and apply fill it.
	LeftOut []Remark `json:"left_out,omitempty"`
	// Unread says which package databases have changed and could not be read.
	Unread []string `json:"unread,omitempty"`

	directories map[string]Directory
	// touched holds the package databases and account files that have changed.
	touched map[string]bool
}

// Package is a package that was added, removed, upgraded or downgraded.
type Package = packages.Change

// Unit is a unit that was enabled, disabled, masked or unmasked, or that is listening.
type Unit struct {
	Name   string `json:"name"`
	Change string `json:"change"`
	// Ports are those that it listens on, such as 80 or 53/udp.
	Ports []string `json:"ports,omitempty"`
}

// Account is a user or group that was added, removed or modified.
type Account struct {
	Name   string `json:"name"`
	Change string `json:"change"`
}

// Remark is a path and a reason.
type Remark struct {
	Path string `json:"path"`
	Why  string `json:"why"`
	rank int
}

// Directory counts the changes at and below a path.
type Directory struct {
	Path  string `json:"path"`
	Files int    `json:"files"`
	Bytes int64  `json:"bytes"`
}

var accountFiles = []string{"/etc/passwd", "/etc/shadow", "/etc/group"}

// Empty reports whether nothing has changed.
func (s *Summary) Empty() bool { return s.Added+s.Modified+s.Deleted == 0 }

// Add counts a change.
func (s *Summary) Add(c changes.Change, conflict bool) {
	if s.directories == nil {
		s.directories, s.touched = map[string]Directory{}, map[string]bool{}
	}
	var bytes int64
	if c.New != nil {
		bytes = c.New.Size
	}
	*map[string]*int{"A": &s.Added, "M": &s.Modified, "D": &s.Deleted}[c.Kind()]++
	s.Bytes += bytes
	dir := c.Path
	if !c.Latest().IsDir() {
		dir = path.Dir(dir)
	}
	if elements := strings.SplitN(dir, "/", 4); len(elements) == 4 {
		dir = strings.Join(elements[:3], "/")
	}
	s.directories[dir] = Directory{dir, s.directories[dir].Files + 1, s.directories[dir].Bytes + bytes}

	if i := ruleFor(c); i >= 0 {
		why := rules[i].why
		if c.New == nil {
			why = "is deleted; it " + why
		}
		s.Sensitive = append(s.Sensitive, Remark{c.Path, why, i})
	}
	if conflict {
		s.Conflicts = append(s.Conflicts, c.Path)
	}
	if manager := packages.ManagerOf(c.Path); manager != "" {
		s.touched[manager] = true
	} else if slices.Contains(accountFiles, c.Path) {
		s.touched["accounts"] = true
	}
	s.addUnit(c)
}

func (s *Summary) addUnit(c changes.Change) {
	dir, name := path.Split(c.Path)
	if !tree.Within(c.Path, "/etc/systemd/system") || c.Latest().IsDir() {
		return
	}
	unit := Unit{Name: name}
	switch isLink := slices.Contains([]string{".wants", ".requires", ".upholds"}, path.Ext(path.Clean(dir))); {
	case isLink && c.Old == nil:
		unit.Change = "enabled"
	case isLink && c.New == nil:
		unit.Change = "disabled"
	case c.New != nil && c.New.Target == os.DevNull:
		unit.Change = "masked"
	case c.Old != nil && c.Old.Target == os.DevNull:
		unit.Change = "unmasked"
	default:
		return
	}
	if !slices.ContainsFunc(s.Units, func(u Unit) bool { return u.Name == name && u.Change == unit.Change }) {
		s.Units = append(s.Units, unit)
	}
}

// Finish reads the databases that have changed, and puts the lists in order.
func (s *Summary) Finish(from, to *changes.Stack) {
	for _, manager := range slices.Sorted(maps.Keys(s.touched)) {
		if manager == "accounts" {
			s.Users = compareAccounts(from, to, "/etc/passwd", "/etc/shadow")
			s.Groups = compareAccounts(from, to, "/etc/group")
		} else if changed, err := packages.Compare(manager, from, to); err == nil {
			s.Packages = append(s.Packages, changed...)
		} else {
			s.Unread = append(s.Unread, "the "+manager+" database has changed, but "+err.Error())
		}
	}
	slices.SortStableFunc(s.Sensitive, func(a, b Remark) int { return a.rank - b.rank })
	s.Folders = slices.SortedFunc(maps.Values(s.directories), func(a, b Directory) int {
		return cmp.Or(b.Files-a.Files, cmp.Compare(a.Path, b.Path))
	})
	s.Packages, s.Units, s.Users, s.Groups = list(s.Packages), list(s.Units), list(s.Users), list(s.Groups)
	s.Sensitive, s.Folders, s.Conflicts = list(s.Sensitive), list(s.Folders), list(s.Conflicts)
	s.Connections = list(s.Connections)
}

// list makes an empty list [] and not null in JSON.
func list[T any](items []T) []T { return append([]T{}, items...) }

// compareAccounts compares the lines of files in the format of passwd, by their first field.
func compareAccounts(from, to *changes.Stack, files ...string) (changed []Account) {
	read := func(side *changes.Stack) map[string]string {
		accounts := map[string]string{}
		for _, file := range files {
			for line := range strings.Lines(string(side.ReadFile(file, 64<<20))) {
				if name, rest, found := strings.Cut(line, ":"); found {
					accounts[name] += strings.TrimSpace(rest) + "\n"
				}
			}
		}
		return accounts
	}
	before, after := read(from), read(to)
	for name, line := range after {
		if before[name] == "" {
			changed = append(changed, Account{name, "added"})
		} else if before[name] != line {
			changed = append(changed, Account{name, "modified"})
		}
	}
	for name := range before {
		if after[name] == "" {
			changed = append(changed, Account{name, "removed"})
		}
	}
	slices.SortFunc(changed, func(a, b Account) int { return cmp.Compare(a.Name, b.Name) })
	return changed
}

// IsDatabase reports whether a path is part of a package database, or is an account file. The changes of
// two sides to such a file cannot be chosen between, because it would no longer describe the machine.
func IsDatabase(name string) bool {
	return packages.ManagerOf(name) != "" || path.Dir(name) == "/etc" && slices.Contains(
		[]string{"passwd", "shadow", "group", "gshadow", "subuid", "subgid"}, path.Base(name))
}
