package idmap

import (
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"

	"sdme/lib/fault"
)

// owner is sdme's name in /etc/subuid and /etc/subgid.
const owner = "sdme"

// systemdPool is the range that systemd sets aside for containers.
var systemdPool = Range{0x00080000, 0x70000000 - 0x00080000}

func (r Range) overlaps(other Range) bool {
	return r.Base < other.Base+other.Count && other.Base < r.Base+r.Count
}
func (r Range) holds(other Range) bool {
	return r.Base <= other.Base && other.Base+other.Count <= r.Base+r.Count
}

// accounts is what the host's account files say about its IDs.
type accounts struct {
	// pools holds lists of ranges. An allocated range must lie within one range of each list.
	pools [][]Range
	taken []Range
}

func readAccounts(read func(path string) string) (a accounts) {
	number := func(s string) int {
		n, _ := strconv.Atoi(strings.TrimSpace(s)) // a malformed number becomes 0, which gives an empty range
		return n
	}
	for _, path := range []string{"/etc/subuid", "/etc/subgid"} {
		var ours []Range
		for line := range strings.Lines(read(path)) {
			if f := strings.Split(strings.TrimSpace(line), ":"); len(f) == 3 && strings.TrimSpace(f[0]) == owner {
				ours = append(ours, Range{number(f[1]), number(f[2])})
			} else if len(f) == 3 && !strings.HasPrefix(f[0], "#") {
				a.taken = append(a.taken, Range{number(f[1]), number(f[2])})
			}
		}
		if ours != nil {
			a.pools = append(a.pools, ours)
		}
	}
	if a.pools == nil {
		a.pools = [][]Range{{systemdPool}}
	}
	for line := range strings.Lines(read("/etc/passwd") + "\n" + read("/etc/group")) {
		if f := strings.Split(line, ":"); len(f) > 3 {
			a.taken = append(a.taken, Range{number(f[2]), 1})
		}
	}
	// The host may be in a user namespace itself, and have only some IDs.
	var mapped []Range
	for line := range strings.Lines(read("/proc/self/uid_map")) {
		if f := strings.Fields(line); len(f) == 3 {
			mapped = append(mapped, Range{number(f[0]), number(f[2])})
		}
	}
	a.pools = append(a.pools, mapped)
	return a
}

// Allocate finds a range of count IDs that belong to no user of the host, and are not among those
// taken.
func Allocate(count int, taken []Range) (Range, error) { return hostAccounts().allocate(count, taken) }

// CountBlocks counts the blocks that Allocate could give out but for those taken, and the ones that it can.
func CountBlocks(taken []Range) (used, free int) {
	a := hostAccounts()
	free = len(slices.Collect(a.free(Block, taken)))
	return len(slices.Collect(a.free(Block, nil))) - free, free
}

func hostAccounts() accounts {
	return readAccounts(func(path string) string {
		content, _ := os.ReadFile(path) // a missing file counts as empty
		return strings.TrimPrefix(string(content), "\ufeff")
	})
}

// free yields the free ranges from the top, because useradd allocates its own from the bottom.
func (a accounts) free(count int, taken []Range) iter.Seq[Range] {
	taken = slices.Concat(taken, a.taken)
	return func(yield func(Range) bool) {
		for _, pool := range a.pools[0] {
			top := (min(pool.Base+pool.Count, spare) - count) / Block * Block
			for base := top; base >= max(pool.Base, Block); base -= Block {
				r := Range{base, count}
				outside := func(pools []Range) bool {
					return !slices.ContainsFunc(pools, func(p Range) bool { return p.holds(r) })
				}
				if !slices.ContainsFunc(a.pools, outside) && !slices.ContainsFunc(taken, r.overlaps) && !yield(r) {
					return
				}
			}
		}
	}
}

func (a accounts) allocate(count int, taken []Range) (Range, error) {
	for r := range a.free(count, taken) {
		return r, nil
	}
	return Range{}, fault.Errorf("no range of %d user IDs is free", count).
		Hint("remove a --userns container, or give sdme more in /etc/subuid and /etc/subgid, from a multiple of %d: "+
			"sdme:1073741824:65536000", Block)
}
