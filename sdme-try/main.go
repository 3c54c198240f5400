// Command sdme-try runs a command in a clone of the host, and then applies or discards what it did.
package main

import (
	"context"
	"errors"
	"os"
	"slices"
	"syscall"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/launch"
	"sdme/lib/session"
	"sdme/lib/terminal"
	"sdme/sdme-try/internal/history"
)

type options struct {
	launch.Options
	yes, no, keep, hostNetwork bool
	report                     string
	command                    session.Command
}

func main() {
	var opts options
	cli.Main(cli.Verb{
		Name: "try", Summary: "Run a command in a clone, read what it did, and apply it or not",
		Usage: "[-y | -n | -k] [OPTIONS] [--] [COMMAND...]", Rest: cli.AfterArgs, RunsCommand: true,
		About: `
Runs the command as sudo would, in the current directory, but in a booted clone
of this machine that starts none of its services. Without a command it opens a
shell. It then shows what has changed, and asks what to do with that. Ctrl-C
discards it. sdme undo takes back what was applied.

The clone reaches the internet and the LAN, but not the host's own services.
What the command does there, or under a bind, is real. For code that you do not
trust, use --sandbox. The review goes to stderr. The exit code is the command's,
or 125 if sdme failed.`,
		Examples: `
sudo sdme try apt install -y nginx
sudo sdme try -n --report out.json ./install.sh   # only look
sudo sdme try -y make install                     # apply it if it succeeds
sudo sdme try --sandbox --allow registry.example.org --user $USER npm install`,
		Flags: opts.register, Run: opts.run,
	})
}

func (o *options) register(f *cli.Flags) {
	f.Bool(&o.yes, "y, yes", "apply the changes if the command succeeds")
	f.Bool(&o.no, "n, no", "discard the changes")
	f.Bool(&o.keep, "k, keep", "keep the clone, for sdme diff and sdme apply")
	f.String(&o.Spec.Name, "name", "call the clone `NAME` (default: a generated name)")
	f.String(&o.report, "report", "also write the review to `FILE`, as JSON")
	f.String(&o.command.User, "user", "run as `USER` (default: root)")
	f.String(&o.command.Dir, "w, workdir", "run in `DIR` (default: the current directory)")
	launch.RegisterEnv(f, &o.command.Env)
	launch.RegisterBoot(f, &o.Boot)
	launch.RegisterBinds(f, &o.Spec.Binds)
	launch.RegisterDevices(f, &o.Spec)
	launch.RegisterSSHAgent(f, &o.command.SSHAgent)
	f.Bool(&o.hostNetwork, "host-network", "share the host's network, and so reach its services")
	f.Group("Limits")
	launch.RegisterLimits(f, &o.Spec.Limits)
	o.RegisterConfinement(f, "--allow internet,lan")
	o.RegisterSandbox(f)
}

func (o *options) run(ctx context.Context, env *cli.Env, _ []string) error {
	t := &trial{options: o, env: env}
	defer t.closeFiles()
	if err := t.prepare(); err != nil {
		return err
	}
	if err := t.create(ctx); err != nil {
		return err
	}
	o.Boot.Eager = true
	if err := launch.StartOrRemove(ctx, t.clone, o.Boot); err != nil {
		return err
	}
	code, err := session.Run(ctx, env.Containers, t.clone, o.command)
	if _, notRun := fault.Explain(err); err != nil && notRun == 0 && ctx.Err() == nil {
		env.Report(err) // the command may have ended the clone, and its work is still there
		code, err = fault.OwnFailure, nil
	}
	// In a terminal, Ctrl-C goes to the command alone.
	if err == nil && code == 128+int(syscall.SIGINT) && t.terminal != nil && len(o.command.Argv) > 0 {
		env.Notef("discarded")
	} else if err == nil {
		err = t.decide(ctx, code)
	}
	if failed := t.end(context.WithoutCancel(ctx)); err != nil || failed != nil {
		return errors.Join(err, failed)
	}
	return fault.Status(code)
}

// trial is one run of try.
type trial struct {
	*options
	env   *cli.Env
	clone *container.Container
	// terminal is where the user answers. It is nil if a flag has answered.
	terminal   *os.File
	reportFile *os.File
}

// prepare checks all that could make the command's work pointless, before that runs.
func (t *trial) prepare() (err error) {
	t.hostNetwork = t.hostNetwork || t.WantsHostNetwork()
	answers := slices.DeleteFunc([]bool{t.yes, t.no, t.keep}, func(given bool) bool { return !given })
	switch {
	case len(answers) > 1:
		return fault.Usagef("give only one of -y, -n and -k")
	case t.hostNetwork && (!t.Spec.SharesHostNetwork() || t.Spec.Sandbox || len(t.Spec.Ports) > 0):
		return fault.Usagef("--host-network does not go with another network")
	case len(answers) == 0:
		// stdin may be a pipe that is meant for the command.
		t.terminal, err = os.OpenFile("/dev/tty", os.O_RDWR, 0)
		if err != nil || !t.env.Config.Interactive || !terminal.Is(os.Stderr) {
			return fault.Errorf("cannot ask what to do with the changes, so nothing is run").
				Hint("give -y to apply them, -n to discard them, or -k to keep the clone")
		}
	}
	if !t.no && !t.keep {
		if err := (history.History{Data: t.env.Containers.Data()}).CheckFinished(); err != nil {
			return err
		}
	}
	if err := completeCommand(&t.command, t.env.Rest, t.Spec.Sandbox); err != nil {
		return err
	}
	if t.report != "" {
		t.reportFile, err = os.OpenFile(t.report, os.O_WRONLY|os.O_CREATE, 0o644)
	}
	return err
}

func (t *trial) closeFiles() {
	t.terminal.Close()
	t.reportFile.Close()
}

// end removes the clone, unless it is to be kept.
func (t *trial) end(ctx context.Context) error {
	if !t.keep {
		if err := t.clone.Remove(ctx); !errors.Is(err, container.ErrNotFound) {
			return err
		}
		return nil
	}
	if err := t.clone.Keep(ctx); err != nil {
		return err
	}
	t.env.Notef("kept as %s; go on with: sudo sdme diff, join, apply or rm %[1]s", t.clone.Name)
	return t.clone.Start(ctx, t.Boot)
}
