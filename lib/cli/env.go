package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"sdme/lib/config"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/terminal"
	"sdme/lib/text"
)

// Env is what a verb works with.
type Env struct {
	Config *config.Config
	// ConfigError is what is wrong with the configuration, for verbs that mend it.
	ConfigError error
	Host        *host.Host
	Containers  *container.Store
	// Rest is the words after the verb's own arguments, such as a command.
	Rest    []string
	Verbose bool

	name       string
	configPath string
	help       bool
}

func (e *Env) load(tolerant bool) error {
	path, err := filepath.Abs(cmp.Or(e.configPath, config.DefaultPath))
	if err != nil {
		return err
	}
	// A misspelt path would otherwise send the verb to the default data directory.
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) && path != config.DefaultPath && !tolerant {
		return fault.Errorf("the configuration file %s does not exist", path).Hint("make it: sdme --config %s config set KEY VALUE", text.Shell(path))
	}
	cfg, warnings, err := config.Load(path)
	if errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 {
		err = NeedRoot()
	}
	if err != nil && !tolerant {
		return err
	}
	if cfg == nil {
		cfg = config.Default()
		cfg.Path = path
	}
	e.Use(cfg)
	e.ConfigError = err
	for _, warning := range warnings {
		e.Warnf("%s", warning)
	}
	return nil
}

// Use points the Env at a configuration.
func (e *Env) Use(cfg *config.Config) {
	e.Config, e.Host = cfg, host.New(cfg)
	e.Containers = &container.Store{Config: cfg, Host: e.Host, Notes: e}
}

// Notef tells the user what is going on.
func (e *Env) Notef(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

// Progressf is Notef for what only someone at a terminal cares about.
func (e *Env) Progressf(format string, args ...any) {
	if e.Verbose || terminal.Is(os.Stderr) {
		e.Notef(format, args...)
	}
}

// Warnf reports something that is amiss but does not stop the verb.
func (e *Env) Warnf(format string, args ...any) { e.Notef(e.name+": warning: "+format, args...) }

// Debugf is Notef under --verbose.
func (e *Env) Debugf(format string, args ...any) {
	if e.Verbose {
		e.Notef(format, args...)
	}
}

// Report prints an error, and then what to do about it.
func (e *Env) Report(err error) {
	lines := strings.Split(err.Error(), "\n")
	for i := range lines {
		lines[i] = text.Printable(lines[i])
	}
	e.Notef("%s: %s", e.name, strings.Join(lines, "\n"))
	hint, _ := fault.Explain(err)
	switch {
	case hint != "":
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		hint = "free some space on that disk, and try again"
	case errors.Is(err, syscall.EROFS):
		hint = "make that filesystem writable, and try again"
	default:
		return
	}
	e.Notef("hint: %s", hint)
}

// Each tries every item, reports each failure, and then fails if any did.
func Each[T any](ctx context.Context, env *Env, items []T, do func(T) error) error {
	var result error
	for _, item := range items {
		err := context.Cause(ctx)
		if err == nil {
			err = do(item)
		}
		if err != nil && (len(items) == 1 || ctx.Err() != nil) {
			return err
		} else if err != nil {
			env.Report(err)
			result = fault.Exit(fault.Failure)
		}
	}
	return result
}

// EachContainer is Each for the containers that the names are the start of.
func (e *Env) EachContainer(ctx context.Context, names []string, do func(*container.Container) error) error {
	return Each(ctx, e, names, func(name string) error {
		c, err := e.Containers.Find(name)
		if err != nil {
			return err
		}
		return do(c)
	})
}

// NamesOrAll returns the names that were given, or under --all those from list.
func NamesOrAll(names []string, all bool, list func() ([]string, error)) ([]string, error) {
	if all == (len(names) > 0) {
		return nil, fault.Usagef("give either names or --all")
	}
	if all {
		return list()
	}
	return names, nil
}

// ToRemove is NamesOrAll for a verb that removes. Under --all it asks, unless forced.
func (e *Env) ToRemove(ctx context.Context, names []string, all, force bool, list func() ([]string, error)) ([]string, error) {
	names, err := NamesOrAll(names, all, list)
	if err == nil && all && !force && len(names) > 0 {
		err = e.Confirm(ctx, fmt.Sprintf("remove %s?", text.And(names)), "-f")
	}
	return names, err
}

// Remove is the body of a verb that removes the things that it is given, or with --all every one,
// after asking. It looks each up before it asks or removes anything, so that it never removes a
// thing that took over a name in the meantime.
func Remove[T any](ctx context.Context, env *Env, names []string, all, force bool,
	list func() ([]string, error), lookUp func(name string) (T, error), remove func(T) error,
) error {
	names, err := NamesOrAll(names, all, list)
	if err != nil {
		return err
	}
	var steps []func() error
	for _, name := range names {
		found, err := lookUp(name)
		steps = append(steps, func() error {
			if err != nil {
				return err
			}
			return remove(found)
		})
	}
	if all && !force && len(names) > 0 {
		if err := env.Confirm(ctx, fmt.Sprintf("remove %s?", text.And(names)), "-f"); err != nil {
			return err
		}
	}
	return Each(ctx, env, steps, func(step func() error) error { return step() })
}

// CanAsk reports whether there is someone to answer a question.
func (e *Env) CanAsk() bool {
	return e.Config.Interactive && terminal.Is(os.Stdin) && terminal.Is(os.Stderr)
}

// Confirm asks a question, and fails unless the answer is yes. With nobody to
// ask, it fails and names the flag that answers.
func (e *Env) Confirm(ctx context.Context, question, flag string) error {
	if !e.CanAsk() {
		return fault.Errorf("cannot ask: %s", question).Hint("answer yes with %s", flag)
	}
	fmt.Fprintf(os.Stderr, "%s [y/N] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // EOF is no
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		fmt.Fprintln(os.Stderr)
		return context.Cause(ctx)
	case line := <-answer:
		if line != "y" && line != "yes" {
			return errors.New("cancelled")
		}
		return nil
	}
}
