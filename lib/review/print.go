package review

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"sdme/lib/size"
	"sdme/lib/text"
)

const labelWidth = 11

// Print writes the summary in at most 23 lines, however large the change is.
func (s *Summary) Print(w io.Writer, width int) {
	width = max(width, 60) - labelWidth - 1
	section := func(label string, lines []string) {
		for _, line := range lines {
			fmt.Fprintf(w, "%-*s%s\n", labelWidth, label, line)
			label = ""
		}
	}
	allowed, refused := s.connectionItems()
	network, refused := flow(2, width, allowed), first(3, refused)
	section("network", network)
	section("refused", refused)
	if s.Empty() {
		fmt.Fprintln(w, "no changes")
		return
	}
	section("packages", slices.Concat(first(1, s.Unread), flow(2, width, s.packageItems())))
	section("services", first(3, s.unitLines()))
	section("users", flow(1, width, accountItems(s.Users)))
	section("groups", flow(1, width, accountItems(s.Groups)))
	section("look at", first(min(7, 8-len(network)-len(refused)), remarkLines(s.Sensitive, width)))
	section("left out", first(3, remarkLines(s.LeftOut, width)))
	var conflicts []string
	for _, path := range s.Conflicts {
		conflicts = append(conflicts, shorten(path, width-16))
	}
	section("conflicts", flow(1, width, conflicts))
	section("files", s.fileLines(width))
}

// connectionItems describes what was allowed, and gives a line for each refusal.
func (s *Summary) connectionItems() (allowed, refused []string) {
	for _, c := range s.Connections {
		item := shorten(c.Destination(), 60)
		if c.Count > 1 {
			item += fmt.Sprintf(", %d times", c.Count)
		}
		if c.Allowed {
			allowed = append(allowed, item)
		} else {
			refused = append(refused, strings.TrimSpace(item+"   "+text.Printable(c.Flag)))
		}
	}
	return allowed, refused
}

func (s *Summary) packageItems() (items []string) {
	for _, p := range s.Packages {
		item := p.Name + " " + p.From + " -> " + p.To
		switch p.Change {
		case "added":
			item = "+ " + p.Name + " " + p.To
		case "removed":
			item = "- " + p.Name + " " + p.From
		}
		items = append(items, shorten(item, 200))
	}
	return items
}

func accountItems(accounts []Account) (items []string) {
	for _, a := range accounts {
		sign := map[string]string{"added": "+ ", "removed": "- ", "modified": "~ "}[a.Change]
		items = append(items, sign+shorten(a.Name, 40))
	}
	return items
}

func (s *Summary) unitLines() (lines []string) {
	var names []string
	states := map[string][]string{}
	for _, u := range s.Units {
		if states[u.Name] == nil {
			names = append(names, u.Name)
		}
		if state := u.Change; len(u.Ports) == 0 {
			states[u.Name] = append(states[u.Name], state)
		} else {
			states[u.Name] = append(states[u.Name], "listening on port "+flow(1, 30, u.Ports)[0])
		}
	}
	for _, name := range names {
		sign := map[string]string{"enabled": "+ ", "disabled": "- ", "masked": "- "}[states[name][0]]
		lines = append(lines, sign+shorten(name, 40)+", "+text.And(states[name]))
	}
	return lines
}

// remarkLines gives a line for each remark. If there are many, those with the same reason share one,
// so that they cannot crowd out the others.
func remarkLines(remarks []Remark, width int) (lines []string) {
	counts := map[string]int{}
	for _, r := range remarks {
		counts[r.Why]++
	}
	for _, r := range remarks {
		more := ""
		if n := counts[r.Why]; n == 0 {
			continue
		} else if n > 1 && len(remarks) > 3 {
			more, counts[r.Why] = fmt.Sprintf(" and %d more", n-1), 0
		}
		lines = append(lines, shorten(r.Path, max(width-len(r.Why)-len(more)-3, 40))+more+"   "+r.Why)
	}
	return lines
}

func (s *Summary) fileLines(width int) []string {
	var counts, dirs []string
	for i, n := range []int{s.Added, s.Modified, s.Deleted} {
		if n > 0 {
			counts = append(counts, fmt.Sprint(n, []string{" added", " modified", " deleted"}[i]))
		}
	}
	for _, d := range s.Folders {
		dirs = append(dirs, fmt.Sprintf("%s %d (%s)", shorten(d.Path, 32), d.Files, size.Bytes(d.Bytes).Human()))
	}
	return append([]string{strings.Join(counts, ", ") + ", " + size.Bytes(s.Bytes).Human()}, flow(2, width, dirs)...)
}

// shorten makes text safe to print, and cuts out its middle if it is longer than limit.
func shorten(s string, limit int) string {
	runes := []rune(text.Printable(s))
	if len(runes) <= limit {
		return string(runes)
	}
	return string(runes[:limit/2-2]) + "..." + string(runes[len(runes)-limit/2+1:])
}

// first keeps at most limit lines, of which the last says how many are left out.
func first(limit int, lines []string) []string {
	if len(lines) <= limit {
		return lines
	}
	return append(lines[:limit-1:limit-1], fmt.Sprintf("and %d more", len(lines)-limit+1))
}

// flow fills at most limit lines with items, and says how many did not fit.
func flow(limit, width int, items []string) (lines []string) {
	for i, item := range items {
		last, reserve := len(lines)-1, 0
		if len(lines) == limit && i < len(items)-1 {
			reserve = len(", and 10000 more")
		}
		switch {
		case last >= 0 && utf8.RuneCountInString(lines[last]+item)+2+reserve <= width:
			lines[last] += ", " + item
		case len(lines) == limit:
			lines[last] += fmt.Sprintf(", and %d more", len(items)-i)
			return lines
		default:
			lines = append(lines, item)
		}
	}
	return lines
}
