package launch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/account"
	"sdme/lib/allow"
	"sdme/lib/cli"
	"sdme/lib/gateway"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// RegisterAllow declares --allow.
func RegisterAllow(f *cli.Flags, rules *[]string) {
	f.Func("allow", "let it reach only `WHAT`: NAME, *.DOMAIN or ADDRESS[/BITS], each with an optional :PORT; "+
		"internet; lan; host:PORT; or none. It relays TCP and UDP, but not ping", func(value string) (err error) {
		// An empty variable in a script must not silently give the host's network.
		if len(text.List(value)) == 0 {
			return errors.New("the value is empty; to allow nothing, write none")
		}
		*rules, err = allow.Normalize(append(*rules, text.List(value)...))
		return err
	})
}

// RegisterSandbox declares the flags that keep the host's files from a clone.
func (o *Options) RegisterSandbox(f *cli.Flags) {
	s := &o.Spec
	f.Group("Sandbox")
	f.Bool(&s.Sandbox, "sandbox", "use a user namespace, reach only what --allow names, and hide the home "+
		"directories and all that an unprivileged user cannot read; the working directory is shown")
	appendTo := func(paths *[]string) func(string) error {
		return func(value string) error {
			path, err := hostPath(value)
			*paths = append(*paths, path)
			return err
		}
	}
	f.Func("hide", "leave the file or directory `PATH` out of a clone", appendTo(&s.Hidden))
	f.Func("show", "let the file or directory `PATH` into a sandbox", appendTo(&s.Shown))
}

// hostPath makes a path absolute. A shell does not expand the ~ in --show=~/.cargo, so this does.
func hostPath(path string) (string, error) {
	if path == "" {
		return "", errors.New("the path is empty")
	}
	if path == "~" || strings.HasPrefix(path, "~/") {
		home := os.Getenv("HOME")
		if caller, ok := account.Caller(); ok {
			home = caller.Home
		}
		path = home + path[1:]
	}
	return filepath.Abs(path)
}

// showWorkingDir adds the working directory to what a sandbox shows, where that is safe.
func (o *Options) showWorkingDir(env *cli.Env, settings *spec.Spec) error {
	if !settings.Sandbox || !settings.IsClone() {
		return nil
	}
	dir, err := filepath.Abs(o.Dir)
	if err != nil {
		return fmt.Errorf("cannot find the current directory: %w", err)
	}
	real, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return err
	}
	isIn := func(path string) bool {
		path, err := filepath.EvalSymlinks(path)
		return err == nil && tree.Within(real, path)
	}
	if slices.ContainsFunc(slices.Concat(settings.Hidden, settings.Shown), isIn) {
		return nil
	}
	reason, err := env.Containers.WhyNotShown(real)
	if reason != "" {
		env.Progressf("%s %s, so the sandbox does not show its private files; --show lets some in",
			text.Printable(dir), reason)
	} else {
		settings.Shown = append(settings.Shown, dir)
	}
	return err
}

// NoteRefusals tells the user what a gateway has refused, when its log is about to be lost.
func NoteRefusals(ctx context.Context, env *cli.Env, log func(context.Context) ([]gateway.Connection, error)) {
	connections, _ := log(ctx) // this is only a note
	var lines []string
	for _, c := range connections {
		if !c.Allowed && len(lines) < 10 {
			lines = append(lines, strings.TrimSpace(c.Destination()+"   "+c.Flag))
		}
	}
	if len(lines) > 0 {
		env.Notef("the gateway refused:%s", text.Indented(lines))
	}
}
