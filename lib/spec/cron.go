package spec

import (
	"fmt"
	"regexp"

	"sdme/lib/state"
)

// Every starts an entry of Schedule that is a number of seconds between runs.
const Every = "every "

// Cron holds the settings of a CronJob. Its container never runs itself. At each of its times, a fork of
// it does.
type Cron struct {
	// Schedule has values for a timer's OnCalendar=, or one that starts with Every.
	Schedule []string
	// Suspended keeps apply from starting a Job, or a CronJob's timer.
	Suspended bool
	// Concurrency says what happens if the last run has not ended: Allow, Forbid or Replace.
	Concurrency string
	// KeepSucceeded and KeepFailed are how many of the runs that have ended are kept.
	KeepSucceeded, KeepFailed int
	// RunOf names the CronJob that the container is a run of.
	RunOf string
}

func (c *Cron) fields() []state.Field {
	return []state.Field{
		state.Strings("SCHEDULE", '|', &c.Schedule).Required(),
		state.Bool("SUSPENDED", &c.Suspended),
		state.String("CONCURRENCY", &c.Concurrency),
		state.Int("KEEP_SUCCEEDED", &c.KeepSucceeded),
		state.Int("KEEP_FAILED", &c.KeepFailed),
		state.String("RUN_OF", &c.RunOf),
	}
}

var event = regexp.MustCompile(`^[-+*,:/_ a-zA-Z0-9]+$`)

func (c *Cron) check() error {
	for _, e := range c.Schedule {
		if !event.MatchString(e) {
			return fmt.Errorf("%q is not a calendar event", e)
		}
	}
	return nil
}
