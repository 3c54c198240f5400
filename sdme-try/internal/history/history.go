// Package history applies a plan to the host, keeps what that replaced, and puts it back.
package history

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/sdme-try/internal/swap"
)

// History is the applies of one host. To change it, the caller holds the lock on applies.
type History struct {
	Data  datadir.Dir
	Host  *tree.Root
	Notes datadir.Notes
}

const (
	recordFile   = "record"
	recordFormat = 1
)

// Record describes one apply. It is stored beside the old files, which are named by their steps' Temp.
type Record struct {
	Format  int
	ID      int
	Time    time.Time
	Command string
	// Container and MachineID name the clone that it came from.
	Container, MachineID string
	// Forced says that it replaced changes of the host.
	Forced bool
	// Units lists the changed paths that systemd reads.
	Units []string

	Steps []swap.Step
	// After has the digest of each path that the apply left on the host.
	After map[string]digest
	// Linked has the handle of each old file that was copied, and that had further names.
	Linked map[string]handle
}

func (h History) path(id int, file string) string { return filepath.Join(h.Data.Undo(id), file) }

func (h History) write(r *Record) error {
	var content bytes.Buffer
	r.Format = recordFormat
	if err := gob.NewEncoder(&content).Encode(r); err != nil {
		return err
	}
	return txn.WriteFile(h.path(r.ID, recordFile), content.Bytes(), 0o600)
}

// Read returns the record of an apply. That of one which was interrupted early has only its ID.
func (h History) Read(id int) (*Record, error) {
	r := &Record{ID: id}
	info, err := os.Stat(h.Data.Undo(id))
	if err != nil {
		return nil, fault.Errorf("there is no apply %d to undo", id).Hint("list them with: sdme undo --list")
	}
	content, err := os.ReadFile(h.path(id, recordFile))
	if tree.Absent(err) {
		r.Time = info.ModTime()
		return r, nil
	} else if err != nil {
		return nil, err
	}
	if gob.NewDecoder(bytes.NewReader(content)).Decode(r) != nil || r.Format != recordFormat || r.ID != id {
		return nil, fault.Errorf("%s is damaged, or is from a newer sdme", h.path(id, recordFile)).
			Hint("the old files are beside it, to copy back by hand")
	}
	return r, nil
}

// Unfinished returns the ID of an apply that was interrupted, or whose undo was. It is 0 if there is none.
func (h History) Unfinished() int {
	ids := h.Data.Applies()
	if i := slices.IndexFunc(ids, h.Data.ApplyIsUnfinished); i >= 0 {
		return ids[i]
	}
	return 0
}

// CheckFinished fails if the host may have only a part of an apply.
func (h History) CheckFinished() error {
	if id := h.Unfinished(); id != 0 {
		return fault.Errorf("apply %d or its undo was interrupted, so the host may have a mix of old and new files",
			id).Hint("finish the way back: sdme undo %d", id)
	}
	return nil
}

// nextID never gives an ID twice, so that a script cannot undo the wrong apply.
func (h History) nextID() (int, error) {
	counter := h.Data.Path("last-apply")
	content, _ := os.ReadFile(counter) // a missing file counts as 0
	last, _ := strconv.Atoi(strings.TrimSpace(string(content)))
	id := slices.Max(append(h.Data.Applies(), last)) + 1
	return id, txn.WriteOutside(counter, fmt.Appendln(nil, id), 0o600)
}

// Trim forgets all but the last few applies.
func (h History) Trim(keep int) error {
	ids := h.Data.Applies()
	for _, id := range ids[:max(0, len(ids)-keep)] {
		if err := txn.Discard(h.Data.Undo(id)); err != nil {
			return err
		}
	}
	return nil
}
