package datadir

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

// These files are in the directory of an apply. It has a journal while the host's files are being
// changed, and still has it if that was interrupted.
const (
	ApplyJournal = "apply.journal"
	UndoJournal  = "undo.journal"
)

// Undo is the directory with what is needed to undo an apply.
func (d Dir) Undo(id int) string { return d.Path("undo", strconv.Itoa(id)) }

// Applies lists the IDs of the applies that can be undone, oldest first.
func (d Dir) Applies() (ids []int) {
	entries, _ := os.ReadDir(d.Path("undo")) // without the directory, there are none
	for _, entry := range entries {
		if id, err := strconv.Atoi(entry.Name()); err == nil {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// ApplyIsUnfinished reports whether an apply, or its undo, is in progress or was interrupted.
func (d Dir) ApplyIsUnfinished(id int) bool {
	return Exists(filepath.Join(d.Undo(id), ApplyJournal)) || Exists(filepath.Join(d.Undo(id), UndoJournal))
}
