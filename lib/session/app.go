package session

import (
	"context"
	"unicode/utf8"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/pid1"
)

// runInApp asks the app's agent to run the command, which then inherits the app's sandbox.
func runInApp(ctx context.Context, c *container.Container, cmd Command) (int, error) {
	for _, word := range append([]string{cmd.Dir, cmd.User}, cmd.Argv...) {
		if !utf8.ValidString(word) {
			return 0, fault.Errorf("%q is not UTF-8", word).Hint("pass such bytes through stdin")
		}
	}
	leader, err := c.Leader(ctx)
	if err != nil {
		return 0, err
	}
	defer leader.Close()
	agent, err := app.Dial(leader.Root, app.Socket(cmd.App))
	if err != nil {
		return 0, fault.Errorf("the app %s of %q is not running", cmd.App, c.Name).
			Hint("see why: sdme logs %s --oci %s", c.Name, cmd.App)
	}
	defer agent.Close()
	root, err := leader.Root.Sub(app.Root(cmd.App))
	if err != nil {
		return 0, err
	}
	defer root.Close()
	return call(ctx, agent, leader, cmd, app.Request{
		Argv: cmd.Argv, Env: cmd.environment(root), User: cmd.User, Dir: cmd.Dir, TTY: cmd.TTY, Step: cmd.Step,
	})
}

func call(
	ctx context.Context, agent *app.Client, leader *pid1.Leader, cmd Command, request app.Request,
) (code int, err error) {
	relay, err := cmd.relay(leader)
	if err != nil {
		return 0, err
	}
	if err = agent.Start(request, relay.Files); err == nil {
		err = relay.Start()
	}
	if err == nil {
		code, err = agent.Wait(ctx, app.GraceToEnd)
	}
	if failed := relay.Close(); err == nil {
		err = failed
	}
	return code, err
}
