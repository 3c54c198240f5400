package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"sdme/lib/config"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/guess"
	"sdme/lib/host"
	"sdme/lib/rootfs"
	"sdme/lib/terminal"
	"sdme/lib/text"
)

// Env holds everything that a verb works with.
type Env struct {
	Config *config.Config
	// ConfigError says what is wrong with the configuration. It is only set for verbs that allow that.
	ConfigError error
	Host        *host.Host
	Containers  *container.Store
	Catalog     rootfs.Catalog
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
	// A misspelled path would otherwise send the verb to the default data directory.
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) && path != config.DefaultPath && !tolerant {
		return fault.Errorf("the configuration file %s does not exist", path).
			Hint("make it: sdme --config %s config set KEY VALUE", text.Shell(path))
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
	e.Catalog = rootfs.NewCatalog(e.Containers)
}

// Notef tells the user what is going on.
func (e *Env) Notef(format string, args ...any) {
	fmt.Fprintf(os.Stderr, guess.WithSudo(format)+"\n", args...)
}

// Progressf is like Notef, but prints only on a terminal or with --verbose.
func (e *Env) Progressf(format string, args ...any) {
	if e.Verbose || terminal.Is(os.Stderr) {
		e.Notef(format, args...)
	}
}

// Warnf reports a problem that does not stop the verb.
func (e *Env) Warnf(format string, args ...any) { e.Notef(e.name+": warning: "+format, args...) }

// Debugf is like Notef, but prints only with --verbose.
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
	e.Notef("hint: %s", guess.WithSudo(hint))
}

// correct gives the error for a command line that is written as another program would take it. The
// error's hint has our spelling.
func (e *Env) correct(typed []string, err error) error {
	advice := guess.Flags(typed, err != nil)
	switch {
	case advice.Hint == "" || e.help:
		return err
	case err == nil && !advice.Certain:
		e.Notef("%s; %s", advice.Problem, guess.WithSudo(advice.Hint))
		return nil
	}
	return fault.Usagef("%s", advice.Problem).Hint("%s", advice.Hint)
}
