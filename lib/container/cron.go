package container

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"sdme/lib/container/internal/nspawn"
	"sdme/lib/fault"
	"sdme/lib/spec"
)

// StartTimer starts a CronJob's timer, unless it is suspended.
func (c *Container) StartTimer(ctx context.Context) error {
	if c.Suspended {
		return nil
	}
	h, timer := c.store.Host, nspawn.TimerUnit(&c.Spec)
	bus, err := h.Up(ctx)
	if err != nil {
		return err
	}
	workload, err := c.checkBootable()
	if err != nil {
		return err
	}
	if err := c.prepareHost(ctx, bus, workload); err != nil {
		return err
	}
	if err := errors.Join(bus.Refresh(ctx, nspawn.CronUnit(&c.Spec)), bus.Refresh(ctx, timer)); err != nil {
		return err
	}
	if unit, err := bus.StartAndWait(ctx, timer); err != nil {
		return err
	} else if unit.Active != "active" {
		return fault.Errorf("systemd refuses the schedule of %q", c.Name).Hint("see why: journalctl -u %s", timer)
	} else if !h.Embedded {
		return nil
	}
	c.store.Notes.Warnf("PID 1 is not systemd, so %q runs only until sdme host down, or a reboot; apply it again then",
		c.Name)
	return h.Pin()
}

// CronRuns lists the containers that a CronJob has started, the newest first.
func (c *Container) CronRuns() []*Container {
	all, _ := c.store.List() // what cannot be listed is left alone
	runs := slices.DeleteFunc(all, func(other *Container) bool { return other.RunOf != c.Name })
	slices.SortStableFunc(runs, func(a, b *Container) int { return cmp.Compare(b.Created, a.Created) })
	return runs
}

// StartCronRun starts a fork of a CronJob, as its concurrency policy allows, and removes the old runs that
// its history has no room for.
func (c *Container) StartCronRun(ctx context.Context) error {
	status, err := c.store.Statuses(ctx)
	if err != nil {
		return err
	}
	room := map[bool]int{true: c.KeepSucceeded, false: c.KeepFailed}
	for _, run := range c.CronRuns() {
		exit, up := run.LastExit(), status(run.Name).Up()
		succeeded := exit != nil && exit.Code == 0
		switch {
		case up && c.Concurrency == "Forbid":
			c.store.Notes.Warnf("%s has not ended, so this run is skipped", run.Name)
			return nil
		case up && c.Concurrency == "Replace":
			err = errors.Join(err, run.Stop(ctx, Terminate), run.Remove(ctx))
		case !up:
			if room[succeeded]--; room[succeeded] < 0 {
				err = errors.Join(err, run.Remove(ctx))
			}
		}
	}
	if err != nil { // which is no reason to skip this run
		c.store.Notes.Warnf("%v", err)
	}
	runName := ""
	for stamp := time.Now().Unix(); runName == "" || c.store.Data().HasContainer(runName); stamp++ {
		runName = fmt.Sprintf("%.52s-%d", c.Name, stamp)
	}
	run, err := c.fork(ctx, runName, spec.Cron{RunOf: c.Name})
	if err != nil {
		return err
	}
	return run.Boot(ctx, Boot{})
}
