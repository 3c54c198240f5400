package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/applog"
	"sdme/lib/fault"
	"sdme/lib/systemd"
)

// These are Docker's delays between restarts. They double, until the app has run for steadyAfter.
const (
	firstDelay, longestDelay = 100 * time.Millisecond, time.Minute
	steadyAfter              = 10 * time.Second
)

// attachWithin is how long the agent waits for the client that has started the container.
const attachWithin = 2 * time.Minute

// outcome is the answer to the attached call.
type outcome struct {
	code int
	err  error
}

// superviseMain runs the app of sdme run, and restarts it as its policy says. The container stops when
// this returns.
func (a *agent) superviseMain(ctx context.Context) error {
	if err := os.MkdirAll(app.Dir(a.Name), 0o700); err != nil {
		return err
	}
	a.recordExit(app.Exit{Code: 128 + int(unix.SIGKILL)}) // which stands if the agent is killed
	calls, answers := make(chan *app.Call), make(chan outcome, 1)
	hangUp, err := serve(app.AttachSocket(a.Name), func(call *app.Call) (int, error) {
		select {
		case calls <- call:
			result := <-answers
			return result.code, result.err
		case <-time.After(time.Second):
			return 0, errors.New("the app has started already")
		}
	})
	if err != nil {
		return err
	}
	defer hangUp(time.Second)
	answer := sync.OnceFunc(func() {})
	var result outcome
	if os.Getpid() == 1 {
		if err := systemd.Ready(); err != nil {
			return err
		}
	}
	if a.container.Exists(app.Attached) {
		select {
		case call := <-calls:
			answer = sync.OnceFunc(func() { answers <- result })
			if a.attach(call); call.Detach {
				a.onStart = answer
			}
		case <-ctx.Done():
		case <-time.After(attachWithin):
		}
	}
	a.await(ctx)
	for restarts, delay := 0, firstDelay; ctx.Err() == nil; restarts++ {
		began := time.Now()
		result = a.runMain(ctx)
		answer()
		a.console.client, a.console.copies = nil, [2]io.Writer{}
		if result.err != nil || !a.Main.Restart.Restarts(result.code, restarts) {
			break
		}
		if time.Since(began) > steadyAfter {
			delay = firstDelay
		}
		select {
		case <-ctx.Done():
		case <-time.After(delay):
		}
		delay = min(2*delay, longestDelay)
	}
	answer()
	return nil
}

// attach connects a client's streams and signals to the app.
func (a *agent) attach(call *app.Call) {
	if call.Detach {
		return
	}
	a.console.client, a.console.copies = call, [2]io.Writer{call.Files[1], call.Files[2]}
	go func() {
		defer close(a.console.gone)
		for signal := range call.Signals {
			a.fromClient <- signal
		}
	}()
}

// runMain runs the app once, and records how it ended.
func (a *agent) runMain(ctx context.Context) (result outcome) {
	a.box, a.killedBy = nil, 0
	err := a.run(ctx)
	exit := app.Exit{Code: 128 + int(a.killedBy)}
	if a.box == nil || err != nil && !errors.As(err, new(fault.Exit)) {
		_, code := fault.Explain(err)
		exit, result.err = app.Exit{Code: cmp.Or(code, fault.OwnFailure), Problem: err.Error()}, err
		logf("%v", err)
	} else if a.killedBy == 0 {
		exit.Code = a.box.code
	}
	a.recordExit(exit)
	a.status = app.Status{Started: true, Endings: a.status.Endings + 1}
	if result.code = exit.Code; exit.Code != 0 {
		a.status.Problem = fmt.Sprintf("it exited with code %d", exit.Code)
	}
	a.report()
	return result
}

func (a *agent) recordExit(exit app.Exit) {
	content, err := json.Marshal(exit)
	if err == nil {
		err = os.MkdirAll(applog.Dir, 0o700)
	}
	if err == nil {
		err = os.WriteFile(app.ExitFile(a.Name), content, 0o600)
	}
	if err != nil {
		logf("%v", err)
	}
}

// pass gives the app a signal from the client. The kernel discards a signal for a PID 1 that has no
// handler, so one that would end any other process kills the app instead.
func (a *agent) pass(signal unix.Signal) {
	if signal == unix.SIGWINCH && a.console.terminal != nil {
		a.console.resize()
	} else if !a.killIfIgnored(signal) {
		a.box.signal(signal)
	}
}

func (a *agent) killIfIgnored(signal unix.Signal) bool {
	if !slices.Contains([]unix.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM}, signal) ||
		!a.box.ignores(signal) {
		return false
	}
	a.killedBy = signal
	a.box.signal(unix.SIGKILL)
	return true
}

// checkHealth runs the image's HEALTHCHECK until ctx ends, and reports as sdme-probe does. Until the
// first success it checks more often than Docker would, so that ps soon shows a healthy app as ready.
func (a *agent) checkHealth(ctx context.Context, box *sandbox, events chan<- string) {
	probe, began, succeeded, failures, counted := a.Main.Health, time.Now(), false, 0, time.Now()
	for pause := 250 * time.Millisecond; ; pause *= 2 {
		if succeeded || pause > probe.Period {
			pause = probe.Period
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		bounded, cancel := context.WithTimeout(ctx, probe.Timeout)
		err := box.execQuietly(bounded, probe.Exec)
		cancel()
		event := app.ProbeReady
		if err == nil {
			succeeded, failures = true, 0
		} else if succeeded || time.Since(began) > probe.Delay && time.Since(counted) >= probe.Period {
			event, failures, counted = app.ProbeNotReady+" "+err.Error(), failures+1, time.Now()
		}
		if err != nil && failures < probe.Failures {
			continue
		}
		select {
		case events <- event:
		case <-ctx.Done():
		}
	}
}
