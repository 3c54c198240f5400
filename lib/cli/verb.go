// Package cli is the skeleton of every tool: flags, help, errors, prompts,
// signals and exit codes.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/release"
	"sdme/lib/session"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/toolset"
)

// Verb is a command, or a group of them.
type Verb struct {
	Name    string
	Aliases []string
	// Summary is one line. A verb that only units run has none, and is left out of the help.
	Summary string
	// Usage is what follows the name, a line for each form.
	Usage string
	// About is the longer description, and Examples are command lines with # comments. Both are
	// printed as they are, so their lines must fit in 80 columns.
	About, Examples string

	Flags func(*Flags)
	// MinArgs and MaxArgs bound the arguments. MaxArgs may be Many.
	MinArgs, MaxArgs int
	// Args says how to complete each argument. It has one word for each, and the last word also
	// applies to all further arguments. A word lists choices between bars: literal text, - for none,
	// @files, @settings, @tools, or the names in a directory of the data directory, as in @pods,
	// fs:@fs or @state:.
	Args  string
	Run   func(ctx context.Context, env *Env, args []string) error
	Verbs []Verb

	// Rest says where Env.Rest begins.
	Rest Rest
	// RunsCommand verbs return a command's exit code, and 125 for their own failures.
	RunsCommand bool
	// Rootless verbs can run without root.
	Rootless bool
	// AllowsBadConfig makes the verb run even if the configuration file has errors.
	AllowsBadConfig bool
	// Deprecated: Use AllowsBadConfig.
	MendsConfig bool

	unattended bool
}

// Many is the MaxArgs of a verb that takes any number.
const Many = 1 << 30

// Rest is the rule for where a verb's own arguments end.
type Rest int

// With NoRest, "--" only ends the flags.
const (
	NoRest Rest = iota
	// AfterDashes is all that follows "--".
	AfterDashes
	// AfterArgs also begins at the first word after MaxArgs arguments that is not one of the verb's flags.
	AfterArgs
	// AfterLastArg is all that follows MaxArgs arguments, flags included.
	AfterLastArg
)

// Main runs a verb with the process's arguments, and exits.
func Main(verb Verb) {
	host.RunStage()
	session.RunStage()
	os.Exit(run(verb, os.Args[1:]))
}

func run(verb Verb, args []string) int {
	if len(args) == 1 && args[0] == "--version" {
		fmt.Println("sdme", toolset.Version)
		return 0
	}
	if len(args) == 1 && args[0] == toolset.SummaryFlag {
		fmt.Println(verb.Summary)
		return 0
	}
	env := &Env{name: "sdme " + verb.Name}
	badVariable := env.readEnvironment()
	if len(args) == 1 && args[0] == toolset.ManFlag {
		fmt.Print(env.manual(verb))
		return 0
	} else if len(args) > 0 && args[0] == toolset.CompleteFlag {
		env.complete(verb, args[1:])
		return 0
	}
	watched := verb.Summary != "" && verb.Name != "config" && verb.Name != "upgrade" && verb.Name != "doctor"
	typed := append([]string{verb.Name}, args...)
	flags, args, err := env.parse(&verb, args)
	err = env.correct(typed, err)
	if err == nil && env.help {
		fmt.Print(help(env.name, verb, flags))
		return 0
	}
	if err == nil {
		err = badVariable
	}
	ctx, awaitPendingSignal := interruptible()
	if err == nil && !verb.Rootless {
		err = NeedRoot()
	}
	if err == nil {
		err = env.load(verb.AllowsBadConfig || verb.MendsConfig)
	}
	if err == nil && watched && !verb.unattended && !verb.Rootless && release.Watched(env.Config) {
		defer env.watchReleases()()
	}
	if err == nil && os.Geteuid() == 0 && !verb.unattended && env.ConfigError == nil {
		env.Containers.FinishPending()
		env.Containers.RemoveAbandonedOffline(ctx)
	}
	if err == nil {
		err = verb.Run(ctx, env, args)
		env.Containers.Close()
		env.Host.Close()
	}
	if err != nil {
		awaitPendingSignal()
	}
	return env.conclude(ctx, verb, err)
}

// watchReleases starts the background update check if one is due. The function that it returns prints
// what the previous check found.
func (e *Env) watchReleases() (banner func()) {
	last := release.Last(e.Config)
	if last.Due(e.Config) {
		release.StartCheck(e.Config)
	}
	return func() {
		if release.Compare(last.Latest, toolset.Version) > 0 && terminal.Is(os.Stdout) && terminal.Is(os.Stderr) {
			e.Notef("sdme %s is out; get it with: sudo sdme upgrade (or: sudo sdme config set update_check.enabled no)",
				text.Printable(last.Latest))
		}
	}
}

// interruptible returns a context that the first signal cancels. A second signal ends the process at
// once. awaitPendingSignal waits for a signal that has arrived but not been handled yet. Ctrl-C also
// ends the rest of a pipeline, and the verb may have failed because of that first.
func interruptible() (ctx context.Context, awaitPendingSignal func()) {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals, late := make(chan os.Signal, 1), make(chan os.Signal, 1)
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT} {
		if s != syscall.SIGHUP || !signal.Ignored(s) { // as under nohup
			signal.Notify(signals, s)
			signal.Notify(late, s)
		}
	}
	go func() {
		first, _ := (<-signals).(syscall.Signal)
		cancel(fault.Signal(first))
		for next := range signals {
			// A closed terminal gives two SIGHUPs, one from the kernel and one from sudo or the shell.
			if second, _ := next.(syscall.Signal); second != syscall.SIGHUP {
				os.Exit(128 + int(second))
			}
		}
	}()
	return ctx, func() {
		if signal.Stop(late); len(late) > 0 { // Stop returns once every pending signal has been delivered
			<-ctx.Done()
		}
	}
}

// NeedRoot fails unless the user is root.
func NeedRoot() error {
	if os.Geteuid() == 0 {
		return nil
	}
	return fault.Errorf("this needs root").Hint("sudo %s", CommandLine())
}

// CommandLine returns the command that this process runs, as the user would type it.
func CommandLine() string {
	_, verb, _ := strings.Cut(filepath.Base(os.Args[0]), "-")
	return "sdme " + text.Shell(append([]string{verb}, os.Args[1:]...)...)
}

// conclude reports a verb's error, and chooses the exit code.
func (e *Env) conclude(ctx context.Context, verb Verb, err error) int {
	var exit fault.Exit
	var interrupt fault.Signal
	switch {
	case err == nil:
		return 0
	case errors.As(context.Cause(ctx), &interrupt):
		e.Report(interrupt)
		return 128 + int(interrupt)
	case errors.As(err, &exit):
		return int(exit)
	}
	hint, code := fault.Explain(err)
	if code == fault.WrongUsage && hint == "" {
		err = fault.Errorf("%w", err).Hint("see: %s --help", e.name)
	}
	e.Report(err)
	switch {
	case code != 0:
		return code
	case verb.RunsCommand:
		return fault.OwnFailure
	}
	return fault.Failure
}
