package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/account"
	"sdme/lib/container"
	"sdme/lib/launch"
	"sdme/lib/session"
	"sdme/lib/spec"
	"sdme/lib/terminal"
)

// create makes the clone, with a user namespace if that can have the IDs which the command needs.
func (t *trial) create(ctx context.Context) (err error) {
	s := t.Spec
	s.Try, s.KeepTmp, s.Ephemeral, s.PreferUserns = true, true, !t.keep, true
	if s.SharesHostNetwork() && !t.hostNetwork && !s.Sandbox && !t.Hardened() {
		launch.AllowUsualTraffic(&s.Network)
	} else {
		s.Proxies = launch.AllowedProxies(&s.Network)
	}
	t.Dir, s.Sudoer = t.command.Dir, userID(t.command.User)
	if err := t.Complete(t.env, &s); err != nil {
		return err
	}
	s.OpaqueDirs = slices.DeleteFunc(s.OpaqueDirs, func(dir string) bool {
		return filepath.Clean(dir) == "/etc/systemd/system"
	})
	if t.clone, err = t.env.Containers.Create(ctx, s); err != nil {
		return err
	}
	id := highestID(t.command)
	if s.Userns || !t.clone.Userns || id < t.clone.IDs.Count {
		return nil
	}
	if err := t.clone.Remove(ctx); err != nil {
		return err
	}
	reason := fmt.Errorf("the ID %d of the user or the directory is too high to map", id)
	if s.Sandbox {
		return container.ErrSandboxNeedsUserns(reason)
	}
	t.env.Containers.WarnNoUserns(reason)
	s.PreferUserns = false
	t.clone, err = t.env.Containers.Create(ctx, s)
	return err
}

// userID returns the ID of the user that a value of --user names, or 0 for an unknown one.
func userID(spelled string) int {
	name, _, _ := strings.Cut(spelled, ":")
	if u, found := account.LookUp(name); found {
		return u.Uid
	}
	id, _ := strconv.Atoi(name)
	return max(id, 0)
}

// highestID is the highest ID of the command's user, of whoever ran sudo, and of the working directory.
func highestID(cmd session.Command) int {
	var dir unix.Stat_t
	_ = unix.Stat(cmd.Dir, &dir) // the session reports a missing directory
	ids := []int{int(dir.Uid), int(dir.Gid)}
	name, group, _ := strings.Cut(cmd.User, ":")
	if u, found := account.LookUp(name); found {
		ids = append(ids, u.Uid, u.Gid)
	}
	for _, number := range []string{name, group, os.Getenv("SUDO_UID"), os.Getenv("SUDO_GID")} {
		id, _ := strconv.Atoi(number) // a name counts as 0
		ids = append(ids, id)
	}
	return slices.Max(ids)
}

// inherited are the variables that the command gets from ours, besides the locale's and the proxies'.
var inherited = strings.Fields("PATH TERM COLORTERM NO_COLOR TZ LANG LANGUAGE SUDO_USER SUDO_UID SUDO_GID")

// noHistory keeps a shell from writing its history, which would count as a change.
const noHistory = "HISTFILE=/dev/null"

// completeCommand gives the command what it would have had under sudo. A sandbox inherits no variable.
func completeCommand(cmd *session.Command, words []string, sandbox bool) (err error) {
	var variables []string
	cmd.LoginPath = launch.IsCaller(cmd.User)
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		wanted := slices.Contains(inherited, name) || strings.HasPrefix(name, "LC_") ||
			strings.HasSuffix(strings.ToLower(name), "_proxy")
		if wanted && !sandbox && (name != "PATH" || !cmd.LoginPath) && spec.CheckEnv(variable) == nil {
			variables = append(variables, variable)
		}
	}
	cmd.Env = append(variables, cmd.Env...)
	for len(words) > 1 && spec.CheckEnv(words[0]) == nil {
		cmd.Env, words = append(cmd.Env, words[0]), words[1:]
	}
	if len(words) == 0 {
		cmd.Env = append([]string{noHistory}, cmd.Env...)
	}
	cmd.Argv, cmd.Streams = words, terminal.Standard()
	cmd.TTY = terminal.Is(os.Stdin) && terminal.Is(os.Stdout)
	if cmd.Dir, err = filepath.Abs(cmd.Dir); err != nil {
		return fmt.Errorf("cannot find the current directory: %w", err)
	}
	return nil
}
