package history

import (
	"context"
	"errors"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/review"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/sdme-try/internal/plan"
	"sdme/sdme-try/internal/swap"
)

// Reversal is what an undo does.
type Reversal struct {
	*Record
	// Back are the steps that take the apply back, if it is forced where there are conflicts.
	Back      []swap.Step
	Conflicts []plan.Conflict
	// Staying lists what the host has since put into directories that the apply added.
	Staying []string

	// found is what the host had at the record's paths when the reversal was planned.
	found map[string]digest
}

// Settle works out how far an interrupted apply or undo got, and removes its temporary files. The record
// then has exactly the steps that are in effect. No path of the host changes.
func (h History) Settle(ctx context.Context, id int) error {
	r, err := h.Read(id)
	if err != nil {
		return err
	}
	for _, journal := range []string{datadir.ApplyJournal, datadir.UndoJournal} {
		t, err := swap.Resume(h.Host, h.path(id, journal))
		if tree.Absent(err) {
			continue
		} else if err != nil {
			return err
		}
		err = t.Settle(func(made []swap.Step) error {
			before, isMade := len(r.Steps), map[string]bool{}
			for _, s := range made {
				isMade[s.Path] = true
			}
			r.Steps = slices.DeleteFunc(r.Steps, func(s swap.Step) bool {
				return isMade[s.Path] == (journal == datadir.UndoJournal)
			})
			if len(r.Steps) == before {
				return nil
			}
			return h.write(r)
		})
		if err == nil {
			err = h.keepOldFiles(ctx, t, r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// PlanUndo compares the host with what an apply left there.
func (h History) PlanUndo(ctx context.Context, id int) (*Reversal, error) {
	r, err := h.Read(id)
	if err != nil {
		return nil, err
	}
	v := &Reversal{Record: r}
	if v.found, err = h.look(ctx, r); err != nil {
		return nil, err
	}
	differing := differences(r.After, v.found)
	for _, step := range r.Steps {
		// All paths below the step's sort between these two.
		start, _ := slices.BinarySearch(differing, step.Path+"/")
		end, _ := slices.BinarySearch(differing, step.Path+"0")
		below := differing[start:end:end]
		if _, differs := slices.BinarySearch(differing, step.Path); differs {
			below = append([]string{step.Path}, below...)
		}
		if step.To != nil {
			h.reverseAttributes(v, step)
		} else {
			h.reverse(v, step, below)
		}
	}
	return v, nil
}

func (h History) look(ctx context.Context, r *Record) (map[string]digest, error) {
	digests := newDigester(h.Host)
	for _, step := range r.Steps {
		if step.To == nil {
			if err := digests.add(ctx, step.Path, step.Path); err != nil {
				return nil, err
			}
		}
	}
	return digests.found, nil
}

// differences lists, in order, the paths that two sets of digests disagree on.
func differences(a, b map[string]digest) (paths []string) {
	for _, side := range []map[string]digest{a, b} {
		for name := range side {
			if a[name] != b[name] {
				paths = append(paths, name)
			}
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

func (v *Reversal) conflict(name, why string, final bool) {
	v.Conflicts = append(v.Conflicts, plan.Conflict{Path: name, Why: why, Final: final || review.IsDatabase(name)})
}

func (h History) isDir(name string) bool {
	st := h.Host.StatExact(name)
	return st != nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}

func (h History) reverseAttributes(v *Reversal, step swap.Step) {
	now, err := h.Host.Entry(step.Path)
	if err != nil || !h.isDir(step.Path) {
		v.conflict(step.Path, "the host has deleted it", false)
		return
	}
	if !swap.SameAttributes(now, step.To) && !swap.SameAttributes(now, step.From) {
		v.conflict(step.Path, "the host has changed it", false)
	}
	v.Back = append(v.Back, swap.Step{Path: step.Path, From: now, To: step.From})
}

// reverse plans the undo of one step, given the paths at and below it that are not as it left them.
func (h History) reverse(v *Reversal, step swap.Step, differing []string) {
	var foreign []string
	for _, name := range differing {
		_, applied := v.After[name]
		_, present := v.found[name]
		switch {
		case !applied && name != step.Path:
			foreign = append(foreign, name)
			v.conflict(name, "the host has added it", step.Had)
		case !applied:
			v.conflict(name, "the host has added it", false)
		case present:
			v.conflict(name, "the host has changed it", false)
		default:
			v.conflict(name, "the host has deleted it", false)
		}
	}
	_, present := v.found[step.Path]
	switch {
	case step.Had && !h.isDir(path.Dir(step.Path)):
		v.conflict(path.Dir(step.Path), "the host no longer has this directory", true)
	case len(foreign) > 0:
		v.Staying = append(v.Staying, foreign...)
		v.removeAround(step.Path, foreign)
	case present || step.Had:
		v.Back = append(v.Back, swap.Step{Path: step.Path, Had: present, Has: step.Had})
	}
}

// removeAround plans the removal of all below top but the foreign paths and their directories.
func (v *Reversal) removeAround(top string, foreign []string) {
	stays := map[string]bool{}
	for _, name := range foreign {
		for ; tree.Within(name, top); name = path.Dir(name) {
			stays[name] = true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(v.found)) {
		if strings.HasPrefix(name, top+"/") && !stays[name] && stays[path.Dir(name)] {
			v.Back = append(v.Back, swap.Step{Path: name, Had: true})
		}
	}
}

// Undo makes a reversal's steps, and forgets the apply. After an error nothing has changed, unless the
// error says otherwise.
func (h History) Undo(ctx context.Context, v *Reversal) error {
	kept := map[string]string{}
	for _, step := range v.Steps {
		kept[step.Path] = step.Temp
	}
	t := &swap.Transaction{Root: h.Host, Journal: h.path(v.ID, datadir.UndoJournal), Steps: v.Back}
	// If an earlier attempt made some steps, its journal is what marks this undo as unfinished.
	earlier, _ := os.ReadFile(t.Journal)
	err := t.Run(ctx, func() error {
		if err := h.stageOldFiles(ctx, v.Record, t.Steps, kept); err != nil {
			return err
		}
		now, err := h.look(ctx, v.Record)
		if changed := differences(v.found, now); err == nil && len(changed) > 0 {
			return fault.Errorf("%w:%s", ErrChanged, text.Indented(changed)).Hint("run the command again")
		}
		return err
	})
	if err == nil {
		if err = t.RemoveTemps(); err == nil {
			return txn.Discard(h.Data.Undo(v.ID))
		}
		err = errors.Join(swap.ErrStuck, err)
	}
	if errors.Is(err, swap.ErrStuck) {
		return fault.Errorf("%w", err).Hint("when that is fixed, finish the way back: sdme undo %d", v.ID)
	} else if earlier != nil {
		err = errors.Join(err, txn.WriteFile(t.Journal, earlier, 0o600))
	}
	return err
}
