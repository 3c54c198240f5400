package main

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/lock"
	"sdme/lib/toolset"
	"sdme/lib/txn"
)

// tool is an installed binary, with the location of its new version.
type tool struct{ name, path, url, sum string }

// own lists the installed binaries that belong to sdme. sdme-upgrade comes last, so that it does not
// report the new version before the upgrade is complete.
func own() (tools []*tool) {
	add := func(name, path string) {
		if real, err := filepath.EvalSymlinks(path); err == nil {
			tools = append(tools, &tool{name: name, path: real})
		}
	}
	self, _ := os.Executable() // if it is unknown, no binary is found beside it
	add("sdme", filepath.Join(filepath.Dir(self), "sdme"))
	for _, verb := range toolset.Verbs() {
		if path, _ := toolset.Find(verb); toolset.Package(verb) != "" && verb != "upgrade" {
			add("sdme-"+verb, path)
		}
	}
	add("sdme-upgrade", self)
	return tools
}

// installed returns the named tools, or all of them, except those that a package manager owns.
func installed(ctx context.Context, env *cli.Env, names []string) ([]*tool, error) {
	tools := own()
	is := func(t *tool, name string) bool { return t.name == name || t.name == "sdme-"+name }
	for _, name := range names {
		if !slices.ContainsFunc(tools, func(t *tool) bool { return is(t, name) }) {
			return nil, fault.Errorf("%q is not one of sdme's tools that are installed", name).
				Hint("upgrade adds none; see: sdme --help")
		}
	}
	var manager string
	tools = slices.DeleteFunc(tools, func(t *tool) bool {
		if len(names) > 0 && !slices.ContainsFunc(names, func(name string) bool { return is(t, name) }) {
			return true
		}
		owner := packageManager(ctx, t.path)
		if owner != "" {
			manager = owner
			env.Notef("%s is left to %s", t.path, owner)
		}
		return owner != ""
	})
	if len(tools) == 0 {
		return nil, fault.Errorf("these tools belong to packages").Hint("upgrade them with %s", manager)
	}
	return tools, nil
}

func packageManager(ctx context.Context, path string) string {
	for name, query := range map[string]string{"apt": "dpkg-query -S", "dnf or zypper": "rpm -qf",
		"pacman": "pacman -Qo"} {
		if argv := strings.Fields(query); exec.CommandContext(ctx, argv[0], argv[1], path).Run() == nil {
			return name
		}
	}
	return ""
}

func (t *tool) isCurrent() bool {
	f, err := os.Open(t.path)
	if err == nil {
		defer f.Close()
		_, err = io.Copy(io.Discard, fetch.Verified(f, t.path, t.sum))
	}
	return err == nil
}

// sweep removes what an upgrade that was killed has staged.
func sweep() {
	for _, t := range own() {
		txn.SweepFor(t.path, "upgrade")
	}
}

// replace stages every tool beside its old file, and then renames them.
func replace(ctx context.Context, env *cli.Env, from site, tools []*tool) error {
	dir, err := os.Open(filepath.Dir(tools[len(tools)-1].path))
	if err != nil {
		return err
	}
	defer dir.Close()
	if unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return fault.Errorf("another upgrade is at work in %s", dir.Name()).Hint("wait for it")
	}
	sweep()
	var all []*txn.Txn
	for _, t := range tools {
		staged, err := txn.BeginFile(t.path, "upgrade")
		if err != nil {
			return err
		}
		defer staged.Abort()
		env.Progressf("downloading %s", t.name)
		if err := from.get(ctx, t.url, maxTool, staged.File, t.sum); err != nil {
			return fault.Errorf("%w", err).Hint("nothing is changed; try again, or check the release site")
		}
		if err := staged.File.Chmod(0o755); err != nil {
			return err
		}
		if err := staged.File.Sync(); err != nil {
			return err
		}
		if err := reopen(staged); err != nil {
			return err
		}
		all = append(all, staged)
	}
	for _, staged := range all {
		if err := staged.Rename(); err != nil {
			return fault.Errorf("%w", err).Hint("every tool still runs; upgrade again to finish")
		}
	}
	return nil
}

// reopen reopens a staged file read-only, because a binary that is open for writing cannot be
// executed.
func reopen(staged *txn.Txn) error {
	f, err := os.Open(staged.Path)
	if err != nil {
		return err
	}
	err, staged.File = staged.File.Close(), f
	if err != nil {
		return err
	}
	return lock.File(f, lock.Exclusive)
}
