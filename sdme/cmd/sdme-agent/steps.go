package main

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/systemd"
)

// serveSteps runs each step of a build as PID 1 of a new sandbox, so that none of its processes or
// mounts outlives it.
func (a *agent) serveSteps(ctx context.Context) error {
	if err := os.MkdirAll(app.Dir(a.Name), 0o700); err != nil {
		return err
	}
	hangUp, err := serve(app.Socket(a.Name), runStep)
	if err != nil {
		return err
	}
	defer hangUp(0)
	a.status.Running = true
	a.report()
	if err := systemd.Ready(); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func runStep(call *app.Call) (int, error) {
	if call.Step == nil {
		return 0, errors.New("this container only runs the steps of a build")
	}
	box, err := start(call.Step, &console{direct: call})
	if err != nil {
		return 0, err
	}
	defer box.close()
	select {
	case <-box.ended:
	case <-call.Signals:
		box.signal(unix.SIGKILL)
		<-box.ended
	}
	return box.code, nil
}
