package container

import (
	"errors"
	"os"

	"sdme/lib/datadir"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/state"
)

// pending describes a change that takes several renames. It is on disk from before the first of them
// until after the last, so that the next command can finish the change.
type pending struct {
	Restore  bool
	RenameTo string
	// Volumes says that the container's volumes move along with its name.
	Volumes bool
}

func (p *pending) fields() []state.Field {
	return []state.Field{
		state.Bool("RESTORE", &p.Restore), state.String("RENAME_TO", &p.RenameTo), state.Bool("VOLUMES", &p.Volumes),
	}
}

func (s *Store) markPending(container string, p pending) error {
	if err := s.Prepare("pending"); err != nil {
		return err
	}
	return state.File{}.Write(s.Data().Path("pending", container), p.fields()...)
}

func (s *Store) clearPending(container string) error {
	return os.Remove(s.Data().Path("pending", container))
}

// FinishPending finishes each rename, and each restore of a snapshot, whose command was killed.
func (s *Store) FinishPending() {
	names, _ := name.InDirectory(s.Data().Path("pending")) // a missing directory counts as empty
	for _, container := range names {
		err := s.finishPending(container)
		if err != nil && !errors.Is(err, lock.ErrBusy) && datadir.Exists(s.Data().Path("pending", container)) {
			s.Notes.Warnf("cannot finish an interrupted rename or restore of %q: %v", container, err)
		}
	}
}

func (s *Store) finishPending(container string) error {
	var held lock.Set
	defer held.Release()
	if err := held.Add(s.locks().Try(datadir.LockContainer, container, lock.Exclusive)); err != nil {
		return err
	}
	var job pending
	if _, err := state.Read(s.Data().Path("pending", container), job.fields()...); err != nil {
		return err
	} else if job.Restore {
		return s.finishRestore(container)
	}
	if err := name.Check("container", job.RenameTo); err != nil {
		return err
	}
	if err := held.Add(s.locks().Try(datadir.LockContainer, job.RenameTo, lock.Exclusive)); err != nil {
		return err
	}
	return s.finishRename(container, job)
}
