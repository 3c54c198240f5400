package main

import (
	"context"
	"fmt"
	"iter"
	"strings"
	"sync"
	"time"

	"sdme/lib/app"
)

type checker func(context.Context, app.Action) error

// watch runs an app's probes until a liveness or startup probe has failed. It reports only changes.
func watch(ctx context.Context, a *app.App, check checker, tell func(line string)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	began := time.Now()
	fail := func(kind string, err error) {
		tell(fmt.Sprintf("%s %s probe failed: %s", app.ProbeFailed, kind, oneLine(err)))
		cancel()
	}
	for err := range verdicts(ctx, a.Startup, began, check) {
		if err != nil {
			fail("startup", err)
			return
		}
		tell(app.ProbeStarted)
		break
	}
	var readiness sync.WaitGroup
	defer readiness.Wait()
	readiness.Go(func() {
		told := ""
		for err := range verdicts(ctx, a.Readiness, began, check) {
			if err == nil && told != app.ProbeReady {
				told = app.ProbeReady
				tell(told)
			} else if err != nil && told != app.ProbeNotReady {
				told = app.ProbeNotReady
				tell(told + " " + oneLine(err))
			}
		}
	})
	for err := range verdicts(ctx, a.Liveness, began, check) {
		if err != nil {
			fail("liveness", err)
		}
	}
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }

// verdicts runs a probe repeatedly, and yields a result once it has occurred as many times in a row as
// its threshold requires.
func verdicts(ctx context.Context, p *app.Probe, began time.Time, check checker) iter.Seq[error] {
	return func(yield func(error) bool) {
		if p == nil {
			return
		}
		next, successes, failures := began.Add(p.Delay), 0, 0
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Until(next)):
			}
			next = time.Now().Add(p.Period)
			bounded, cancel := context.WithTimeout(ctx, p.Timeout)
			err := check(bounded, p.Action)
			if err != nil && bounded.Err() != nil {
				err = fmt.Errorf("%s: no answer in %v", p.Action, p.Timeout)
			}
			if cancel(); err == nil {
				successes, failures = successes+1, 0
			} else {
				successes, failures = 0, failures+1
			}
			if ctx.Err() != nil || (successes >= p.Successes || failures >= p.Failures) && !yield(err) {
				return
			}
		}
	}
}
