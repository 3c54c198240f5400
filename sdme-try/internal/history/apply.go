package history

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/text"

	"sdme/lib/txn"
	"sdme/sdme-try/internal/plan"
	"sdme/sdme-try/internal/swap"
)

// ErrChanged is wrapped by the error for a path that the host changed after the review.
var ErrChanged = errors.New("the host has changed these since the review")

// Apply makes a plan's changes, and completes the record. After an error nothing has changed, unless the
// error says otherwise.
func (h History) Apply(ctx context.Context, p *plan.Plan, r *Record) (err error) {
	if err := h.checkUnchanged(p); err != nil {
		return err
	}
	t := &swap.Transaction{Root: h.Host}
	for _, group := range p.Groups {
		top := group[0]
		step := swap.Step{Path: top.Path, Had: top.Host != nil, Has: top.New != nil}
		if top.KeepsDirectory() {
			step = swap.Step{Path: top.Path, To: top.New}
			if step.From, err = h.Host.Entry(top.Path); err != nil {
				return err
			}
		}
		t.Steps = append(t.Steps, step)
	}
	if r.ID, err = h.nextID(); err != nil {
		return err
	}
	if err := os.Mkdir(h.Data.Undo(r.ID), 0o700); err != nil {
		return err
	}
	t.Journal, r.Time, r.Steps = h.path(r.ID, datadir.ApplyJournal), time.Now(), t.Steps
	if err = txn.SyncPath(h.Data.Path("undo")); err == nil {
		err = t.Run(ctx, func() error { return h.prepare(ctx, p, t, r) })
	}
	if errors.Is(err, swap.ErrStuck) {
		return fault.Errorf("%w", err).Hint("when that is fixed, finish the way back: sdme undo %d", r.ID)
	} else if err != nil {
		return errors.Join(err, txn.Discard(h.Data.Undo(r.ID)))
	}
	if err = h.keepOldFiles(context.WithoutCancel(ctx), t, r); err == nil {
		err = os.Remove(t.Journal)
	}
	if err != nil {
		return fault.Errorf("the changes are applied, but %w: %w", swap.ErrStuck, err).
			Hint("when that is fixed, go back with: sdme undo %d", r.ID)
	}
	return txn.SyncPath(h.Data.Undo(r.ID))
}

// prepare does all that can fill a disk, before any path changes.
func (h History) prepare(ctx context.Context, p *plan.Plan, t *swap.Transaction, r *Record) error {
	if err := h.stage(ctx, p, t.Steps); err != nil {
		return err
	}
	synced := make(chan error, 1)
	go func() { synced <- t.Sync() }()
	err := h.describeResult(ctx, r)
	if err := errors.Join(err, <-synced); err != nil {
		return err
	}
	if err := h.copyOldFiles(ctx, r); err != nil {
		return err
	}
	if err := h.write(r); err != nil {
		return err
	}
	return h.checkUnchanged(p)
}

func (h History) stage(ctx context.Context, p *plan.Plan, steps []swap.Step) error {
	stager := &swap.Stager{Root: h.Host}
	defer stager.Close()
	firstNames := map[plan.Inode]string{}
	for i, group := range p.Groups {
		for _, c := range group {
			err := context.Cause(ctx)
			switch existing := cmp.Or(c.LinkTo, firstNames[c.Inode]); {
			case err != nil || c.New == nil || c.KeepsDirectory():
			case existing != "":
				err = stager.Link(steps[i], c.Path, existing)
			default:
				if err = stageOne(stager, steps[i], c); c.Inode != (plan.Inode{}) {
					firstNames[c.Inode] = steps[i].StagedPath(c.Path)
				}
			}
			if err != nil {
				return fmt.Errorf("cannot write %s: %w", text.Printable(c.Path), err)
			}
		}
	}
	err := stager.Close()
	if lost := stager.Lost(); len(lost) > 0 {
		h.Notes.Warnf("the host's filesystem does not take these attributes: %s", text.Printable(text.And(lost)))
	}
	return err
}

func stageOne(stager *swap.Stager, step swap.Step, c *plan.Change) error {
	if c.New.Type() != unix.S_IFREG || c.New.Size == 0 || c.Content != nil {
		return stager.Add(step, *c.New, bytes.NewReader(c.Content))
	}
	// The clone is frozen, so this is still the regular file that was reviewed.
	content, err := c.Source.Root.OpenExact(c.Source.Path, unix.O_RDONLY|unix.O_NONBLOCK)
	if err != nil {
		return err
	}
	defer content.Close()
	return stager.Add(step, *c.New, content)
}

func (h History) describeResult(ctx context.Context, r *Record) error {
	digests := newDigester(h.Host)
	for _, step := range r.Steps {
		if step.Has {
			if err := digests.add(ctx, step.TempPath(), step.Path); err != nil {
				return err
			}
		}
	}
	r.After = digests.found
	return nil
}

// checkUnchanged fails if a path on the host is no longer what the plan was made from.
func (h History) checkUnchanged(p *plan.Plan) error {
	var changed []string
	for _, group := range p.Groups {
		for i, c := range group {
			if c.Host == nil && i > 0 {
				continue
			}
			if now := h.Host.StatExact(c.Path); !isUnchanged(c, now) {
				changed = append(changed, c.Path)
			}
		}
	}
	if len(changed) > 0 {
		return fmt.Errorf("%w:%s", ErrChanged, text.Indented(changed))
	}
	return nil
}

func isUnchanged(c *plan.Change, now *unix.Stat_t) bool {
	was := c.Host
	switch {
	case was == nil || now == nil:
		return was == now
	case was.Ino != now.Ino || was.Mode != now.Mode || was.Uid != now.Uid || was.Gid != now.Gid:
		return false
	case c.KeepsDirectory():
		return true // staging changes its times
	}
	// Staging a hard link changes a ctime too.
	return was.Ctim == now.Ctim || was.Nlink != now.Nlink && was.Mtim == now.Mtim && was.Size == now.Size
}
