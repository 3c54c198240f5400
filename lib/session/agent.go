package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/systemd"
	"sdme/lib/toolset"
)

// Starting a transient unit takes most of the time of a short command. So the first exec also leaves
// an agent in the container for a while, and later commands run through that agent.

// canUseAgent is false if the command needs something that only systemd provides: PAM, or users from
// NSS.
func (p *process) canUseAgent() bool {
	return !p.Login && p.account.local && p.group == "" && !p.TTY && (!p.NoNetwork || p.account.invented)
}

// viaNewAgent starts the agent, and runs the command through it. systemd would refuse a user ID that
// has no account.
func viaNewAgent(ctx context.Context, c *container.Container, bus *systemd.Conn, cmd Command) (int, error) {
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline) &&
		ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		startAgent(ctx, bus)
		if code, done, err := viaAgent(ctx, c, cmd); done {
			return code, err
		}
	}
	return 0, fault.Errorf("the container has no user %q, and its agent does not start", cmd.User).Hint("%s",
		toolset.HowToInstall("agent"))
}

// viaAgent runs the command through the agent. If there is no agent, it does nothing, and done is
// false.
func viaAgent(ctx context.Context, c *container.Container, cmd Command) (code int, done bool, err error) {
	leader, err := c.Leader(ctx)
	if err != nil {
		return 0, false, nil
	}
	defer leader.Close()
	p, err := plan(leader.Root, cmd)
	if err != nil || !p.canUseAgent() {
		return 0, false, nil
	}
	agent, err := app.Dial(leader.Root, app.CommandSocket())
	if err != nil {
		return 0, false, nil
	}
	defer agent.Close()
	a := p.account
	planned := &app.Process{
		Program: p.program, Argv: p.Argv, Dir: cmp.Or(p.Dir, a.Home), UID: a.Uid, GID: a.Gid, Groups: a.groups,
		NoNetwork: p.NoNetwork,
		Env: app.Merge([]string{"HOME=" + a.Home, "USER=" + a.Name, "LOGNAME=" + a.Name, "SHELL=" + a.Shell},
			p.Env),
	}
	if !leader.Root.IsDir(planned.Dir) {
		planned.Dir = "/"
	}
	code, err = call(ctx, agent, leader, cmd, app.Request{Planned: planned})
	if errors.Is(err, app.ErrAgentGone) {
		err = fmt.Errorf("%q or its agent stopped while the command ran", c.Name)
	} else if _, failure := fault.Explain(err); failure == fault.NotExecutable || failure == fault.NotFound {
		if reason := p.whyNotExecuted(leader.Root); reason != nil {
			err = reason
		}
	}
	return code, true, err
}

// startAgent tries to start the agent. If that fails, later commands also use transient units.
func startAgent(ctx context.Context, bus *systemd.Conn) {
	path, installed := toolset.Find("agent")
	if !installed {
		return
	}
	program, err := sealedCopy(path)
	if err != nil {
		return
	}
	defer program.Close()
	set := systemd.Set
	_ = bus.StartTransient(ctx, "sdme-agent.service", append(sessionProperties(),
		set("Description", "sdme's agent for exec"),
		set("ExecStartEx", []systemd.Command{{Path: "/proc/self/fd/0", Argv: []string{"sdme-agent", "commands"},
			Flags: []string{"ignore-failure"}}}),
		set("StandardInputFileDescriptor", systemd.Descriptor(program.Fd())),
		set("StandardOutput", "null"),
		set("Delegate", true),
		set("RuntimeDirectory", []string{strings.TrimPrefix(filepath.Dir(app.CommandSocket()), "/run/")}),
		set("RuntimeDirectoryMode", uint32(0o700)),
	))
}
