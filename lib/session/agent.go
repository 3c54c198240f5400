package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"sdme/lib/app"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/systemd"
	"sdme/lib/toolset"
)

// A transient unit takes most of a short command's time. So the first exec also leaves an
// agent in the container for a while, and those that follow go through that.

// canUseAgent is false where a command needs what only systemd has: PAM, or the name service.
func (p *process) canUseAgent() bool { return !p.Login && p.account.local && p.group == "" && !p.TTY }

// viaAgent reports false, and has done nothing, if no agent is there to run the command.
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
		Env: app.Merge([]string{"HOME=" + a.Home, "USER=" + a.Name, "LOGNAME=" + a.Name, "SHELL=" + a.Shell}, p.Env),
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

// startAgent starts one if it can. If not, later commands are as slow as this one.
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
		set("ExecStartEx", []systemd.Command{{Path: "/proc/self/fd/0", Argv: []string{"sdme-agent", "commands"}, Flags: []string{"ignore-failure"}}}),
		set("StandardInputFileDescriptor", systemd.Descriptor(program.Fd())),
		set("StandardOutput", "null"),
		set("Delegate", true),
		set("RuntimeDirectory", []string{strings.TrimPrefix(filepath.Dir(app.CommandSocket()), "/run/")}),
		set("RuntimeDirectoryMode", uint32(0o700)),
	))
}
