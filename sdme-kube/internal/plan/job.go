package plan

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"sdme/lib/app"
	"sdme/lib/spec"
)

// usualRetries is the default of a Job's backoffLimit.
const usualRetries = 6

// job applies what a Job or a CronJob says, and any pod's deadline.
func (p *planner) job() {
	job, deadline := p.source.Job, p.source.Spec.ActiveDeadlineSeconds
	if job != nil && job.ActiveDeadlineSeconds != nil && (deadline == nil || *job.ActiveDeadlineSeconds < *deadline) {
		deadline = job.ActiveDeadlineSeconds
	}
	for i := range p.Spec.Workload.Apps {
		a := &p.Spec.Workload.Apps[i]
		if deadline != nil {
			a.Deadline = seconds(max(*deadline, 1))
		}
		if job != nil && a.Restart != "always" {
			a.Retries = job.BackoffLimit
		}
	}
	if job != nil {
		p.Spec.Suspended = job.Suspend
	}
	if from := p.source.Cron; from != nil {
		schedule, err := calendar(from.Schedule, from.TimeZone)
		if err != nil {
			p.fail(from.Field("schedule"), "%w", err)
		}
		p.Spec.Cron = spec.Cron{
			Schedule: schedule, Suspended: from.Suspend, Concurrency: cmp.Or(from.ConcurrencyPolicy, "Allow"),
			KeepSucceeded: *cmp.Or(from.SuccessfulJobsHistoryLimit, new(3)),
			KeepFailed:    *cmp.Or(from.FailedJobsHistoryLimit, new(1)),
		}
	}
}

// addDefaults sets what release 0.1.0 did not, and a manifest need not ask for. It runs after the pod's
// hash has been taken, so that an upgrade of sdme replaces no pod.
func (p *planner) addDefaults() {
	for i := range p.Spec.Workload.Apps {
		a := &p.Spec.Workload.Apps[i]
		if p.source.Job != nil && a.Restart != "always" {
			a.Retries = cmp.Or(a.Retries, new(usualRetries))
		}
		own := slices.DeleteFunc(slices.Clone(a.Env), func(variable string) bool {
			key, _, _ := strings.Cut(variable, "=")
			return !slices.Contains(p.ownVariables[a.Name], key)
		})
		a.Env = app.Merge(a.Env, p.serviceVariables(), own)
	}
}

// calendar turns a schedule in cron's format into events in systemd's.
func calendar(schedule, zone string) (events []string, err error) {
	if zone != "" {
		if _, err := time.LoadLocation(zone); err != nil || strings.ContainsAny(zone, " \t") || zone == "Local" {
			return nil, fmt.Errorf("the host has no time zone %q; the package tzdata has them", zone)
		}
		schedule = "TZ=" + zone + " " + schedule
	}
	if len(strings.Fields(schedule)) < 2 && !strings.HasPrefix(schedule, "@") {
		return nil, fmt.Errorf("%q is not five fields, as in */5 * * * *", schedule)
	}
	parsed, err := cron.ParseStandard(strings.Join(strings.Fields(schedule), " "))
	if err != nil {
		return nil, fmt.Errorf("this is not a schedule: %s", err.Error())
	}
	if every, ok := parsed.(cron.ConstantDelaySchedule); ok {
		return []string{fmt.Sprint(spec.Every, int(every.Delay.Seconds()))}, nil
	}
	s := parsed.(*cron.SpecSchedule)
	event := func(weekdays, days uint64) string {
		var names []string
		for day := time.Sunday; day <= time.Saturday; day++ {
			if weekdays&(1<<day) != 0 {
				names = append(names, day.String()[:3])
			}
		}
		if len(names) == 7 {
			names = nil
		}
		return strings.TrimSpace(fmt.Sprintf("%s *-%s-%s %s:%s:00 %s", strings.Join(names, ","), list(s.Month, 1, 12),
			list(days, 1, 31),
			list(s.Hour, 0, 23), list(s.Minute, 0, 59), strings.TrimPrefix(s.Location.String(), "Local")))
	}
	// If cron's days of the week and of the month are both given, either one is enough.
	const star, all = 1 << 63, math.MaxUint64
	if s.Dom&star == 0 && s.Dow&star == 0 {
		return []string{event(s.Dow, all), event(all, s.Dom)}, nil
	}
	return []string{event(s.Dow, s.Dom)}, nil
}

// list spells a set of numbers.
func list(bits uint64, first, last int) string {
	var numbers []string
	for n := first; n <= last; n++ {
		if bits&(1<<n) != 0 {
			numbers = append(numbers, fmt.Sprintf("%02d", n))
		}
	}
	if len(numbers) == last-first+1 {
		return "*"
	}
	return strings.Join(numbers, ",")
}
