// Package host has the steps that try, apply and undo share: locking the host, changing its files, and
// telling the user what files cannot carry.
package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/review"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-try/internal/history"
	"sdme/sdme-try/internal/plan"
	"sdme/sdme-try/internal/swap"
)

// Host is the machine's files, locked against other applies and against package managers.
type Host struct {
	history.History
	env     *cli.Env
	release func()
}

// Lock waits for other applies, and fails if a package manager is running.
func Lock(ctx context.Context, env *cli.Env) (*Host, error) {
	if err := env.Containers.Prepare("undo"); err != nil {
		return nil, err
	}
	data := env.Containers.Data()
	held, err := data.Locks().Take(ctx, datadir.LockHost, "apply", lock.Exclusive)
	if err != nil {
		return nil, err
	}
	root, err := tree.OpenRoot("/")
	if err != nil {
		held.Release()
		return nil, err
	}
	unlock, err := lockPackageManagers()
	if err != nil {
		root.Close()
		held.Release()
		return nil, err
	}
	return &Host{history.History{Data: data, Host: root, Notes: env}, env, func() {
		unlock()
		root.Close()
		held.Release()
	}}, nil
}

// Unlock releases the locks.
func (h *Host) Unlock() { h.release() }

// CheckConflicts fails if there is a conflict that force does not override. It lists them all.
func CheckConflicts(conflicts []plan.Conflict, force bool, hint string) error {
	var lines []string
	final := false
	for _, c := range conflicts {
		if final = final || c.Final; c.Final {
			lines = append(lines, text.Printable(c.Path)+": "+c.Why+" (-f does not override this)")
		} else if !force {
			lines = append(lines, text.Printable(c.Path)+": "+c.Why)
		}
	}
	if len(lines) == 0 {
		return nil
	}
	err := fault.Errorf("nothing is changed, because of a conflict at:%s", text.Indented(lines))
	if final {
		return err.Hint("%s", hint)
	}
	return err.Hint("%s, or override the host's changes with -f", hint)
}

// CheckPlan fails if a plan may not be applied.
func CheckPlan(p *plan.Plan, clone string, force bool) error {
	if len(p.Boot) > 0 {
		return fault.Errorf("nothing is changed, because the clone has no EFI partition and has changed:%s",
			text.Indented(p.Boot)).
			Hint("leave that out: sdme apply %s --exclude /boot; or name it: sdme apply %[1]s -- / /boot", clone)
	}
	hint := "run the command again in a new clone"
	if rest := p.Applicable(); len(p.Hidden()) > 0 && len(rest) > 0 {
		hint = "the other changes can be applied: sudo sdme apply " + clone + " -- " + text.Shell(rest...)
	} else if len(p.Hidden()) > 0 {
		hint = "to take the clone's version, copy it out: sudo sdme cp " + clone + ":PATH ."
	}
	return CheckConflicts(p.Conflicts, force, hint)
}

// Apply makes a plan's changes, and returns the ID that undoes them. The clone must still be frozen.
func Apply(ctx context.Context, env *cli.Env, c *container.Container, p *plan.Plan, command string) (int, error) {
	h, err := Lock(ctx, env)
	if err != nil {
		return 0, err
	}
	defer h.Unlock()
	if err := h.CheckFinished(); err != nil {
		return 0, err
	}
	r := &history.Record{Command: command, Container: c.Name, MachineID: c.MachineID, Forced: len(p.Conflicts) > 0}
	for _, change := range p.Changes {
		if isUnitFile(change.Path) {
			r.Units = append(r.Units, change.Path)
		}
	}
	if err := h.History.Apply(ctx, p, r); err != nil {
		if errors.Is(err, swap.ErrStuck) {
			return 0, err
		}
		// Renaming files back has changed their ctimes.
		if errors.Is(err, swap.ErrRolledBack) && !r.Forced {
			h.noteAgreement(r, true)
		}
		return 0, fmt.Errorf("nothing is changed: %w", err)
	}
	ctx = context.WithoutCancel(ctx)
	h.noteAgreement(r, true)
	h.restoreLabels(ctx, r.Steps)
	if err := h.Trim(env.Config.UndoKeep); err != nil {
		env.Warnf("cannot remove the files of an earlier apply: %v", err)
	}
	if len(p.Separated) > 0 {
		env.Warnf("these files had other hard links, which keep the old content:%s", text.Indented(first(p.Separated)))
	}
	env.Notef("applied as %d; go back with: sudo sdme undo", r.ID)
	h.adviseOnUnits(ctx, r.Units)
	if slices.ContainsFunc(p.Summary.Packages, func(p review.Package) bool { return p.From != "" && p.To != "" }) {
		env.Notef("running programs keep the old versions of the packages until you restart them")
	}
	return r.ID, nil
}

// first shortens a long list of paths.
func first(paths []string) []string {
	const most = 10
	if len(paths) <= most {
		return paths
	}
	return append(paths[:most:most], fmt.Sprintf("and %d more", len(paths)-most))
}

// Undo takes an apply back.
func (h *Host) Undo(ctx context.Context, v *history.Reversal) error {
	if err := h.History.Undo(ctx, v); err != nil {
		return err
	}
	h.noteAgreement(v.Record, !v.Forced)
	if len(v.Staying) > 0 {
		h.env.Notef("these are the host's own, so they stay:%s", text.Indented(first(v.Staying)))
	}
	h.env.Notef("undid %d", v.ID)
	h.adviseOnUnits(context.WithoutCancel(ctx), v.Units)
	return nil
}

// noteAgreement tells the clone of a record that sdme itself has changed those paths of the host, so
// that they do not count as conflicts. Without agreed, they do count again.
func (h *Host) noteAgreement(r *history.Record, agreed bool) {
	c, err := h.env.Containers.Get(r.Container)
	if err != nil || c.MachineID != r.MachineID {
		return
	}
	applied, now := c.Applied(), time.Now()
	for _, step := range r.Steps {
		key := step.Path
		if step.To != nil {
			key += "/." // the time holds for the directory, and not for what is in it
		}
		if applied[key] = now; !agreed {
			delete(applied, key)
		}
	}
	if err := c.SetApplied(applied); err != nil {
		h.env.Warnf("the applied paths will count as conflicts for %q: %v", c.Name, err)
	}
	// File times come from a coarse clock. Any later change must get a time after the one noted.
	for coarse := new(unix.Timespec); unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, coarse) == nil &&
		!time.Unix(coarse.Unix()).After(now); {
		time.Sleep(time.Millisecond)
	}
}
