// Package userns finds ranges of user IDs that no other container on the host has.
package userns

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/idmap"
	"sdme/lib/text"
)

// Taken lists the ID ranges in use: those of this data directory's containers, even damaged ones,
// those of other data directories, and those of nspawn's other machines.
func Taken(ctx context.Context, data datadir.Dir, h *host.Host) (taken []idmap.Range) {
	each := func(dir string, visit func(name string)) {
		entries, _ := os.ReadDir(dir) // a missing directory counts as empty
		for _, entry := range entries {
			visit(entry.Name())
		}
	}
	after := func(path, key string) {
		content, _ := text.ReadFile(path) // the same applies here
		_, rest, _ := strings.Cut(content, key)
		if r, err := idmap.Parse(append(strings.Fields(strings.TrimLeft(rest, " =")), "")[0]); err == nil {
			taken = append(taken, r)
		}
	}
	each(data.Path("state"), func(name string) { after(data.Path("state", name), "USERNS_RANGE") })
	each(data.Replaced(""), func(name string) {
		after(filepath.Join(data.Replaced(name), datadir.ReplacedState), "USERNS_RANGE")
	})
	for _, reserved := range data.Locks().Held(datadir.LockRange) {
		if r, err := idmap.Parse(reserved); err == nil {
			taken = append(taken, r)
		}
	}
	each(h.UnitDir(), func(name string) {
		if strings.HasPrefix(name, "sdme@") {
			after(filepath.Join(h.UnitDir(), name, "nspawn.conf"), "--private-users=")
		}
	})
	each("/var/lib/machines", func(name string) {
		var st unix.Stat_t
		if unix.Stat("/var/lib/machines/"+name, &st) == nil {
			taken = append(taken, idmap.Range{Base: int(st.Uid), Count: idmap.Block})
		}
	})
	if h.Attach(ctx) != nil {
		return taken
	}
	each(h.Path("/run/systemd/nspawn-uid"), func(name string) {
		base, _ := strconv.Atoi(name)
		taken = append(taken, idmap.Range{Base: base, Count: idmap.Block})
	})
	each(h.Path("/run/systemd/machines"), func(name string) {
		var r idmap.Range
		machine, _ := h.Machine(ctx, name)
		mapping, _ := os.ReadFile(h.Path(fmt.Sprintf("/proc/%d/uid_map", machine.Leader)))
		if _, err := fmt.Sscan(string(mapping), new(int), &r.Base, &r.Count); err == nil && r.Base != 0 {
			taken = append(taken, r)
		}
	})
	return taken
}

// AllocateWide finds IDs for a short-lived user namespace. It is as wide as possible, up to
// 16 million, because the user did not ask for it and may use IDs above 65,535.
func AllocateWide(taken []idmap.Range) (ids idmap.Range, err error) {
	for _, blocks := range []int{256, 16, 1} {
		if ids, err = idmap.Allocate(blocks*idmap.Block, taken); err == nil {
			break
		}
	}
	return ids, err
}
