package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"sdme/lib/datadir"
	"sdme/lib/text"
	"sdme/lib/toolset"
	"sdme/lib/txn"
)

func (e *exam) config(context.Context) {
	if e.ConfigError != nil {
		e.reportError("config", fail, e.ConfigError)
	} else {
		e.report("config", ok, "", "%s", e.Config.Path)
	}
}

func (e *exam) tools(ctx context.Context) {
	verbs := slices.DeleteFunc(toolset.Verbs(), func(verb string) bool { return toolset.Package(verb) == "" })
	others := make([]string, len(verbs))
	var asking sync.WaitGroup
	for i, verb := range verbs {
		asking.Go(func() {
			path, _ := toolset.Find(verb)
			if version := versionOf(ctx, path); version != toolset.Version {
				others[i] = path + " is " + version
			}
		})
	}
	asking.Wait()
	switch others = slices.DeleteFunc(others, func(s string) bool { return s == "" }); {
	case !slices.Contains(verbs, "mount"):
		e.report("tools", fail, toolset.HowToInstall("mount"), "sdme-mount is missing, so no container starts")
	case len(others) > 0:
		e.report("tools", warn, "bring them to one release: sdme upgrade, your package manager or make install",
			"this is %s, but %s", toolset.Version, text.And(others))
	default:
		e.report("tools", ok, "", "%d of version %s", len(verbs), toolset.Version)
	}
}

// program matches the path that an Exec line of a unit runs.
var program = regexp.MustCompile(`(?m)^Exec\w+=(?:"[+-]?([^"]+)"|[+-]?(\S+))`)

// units finds the containers and pods whose units run a tool from where it no longer is.
func (e *exam) units(context.Context) {
	if e.Host.Embedded { // which starts nothing without a verb, and each verb writes the units again
		return
	}
	for _, kind := range []struct{ before, after, fix string }{
		{"sdme@", ".service.d/nspawn.conf", "its next start repairs that: sdme restart %s"},
		{"sdme-pod@", ".service", "the next start of a container in the pod %s repairs that"},
	} {
		files, _ := filepath.Glob(filepath.Join(e.Host.UnitDir(), kind.before+"?*"+kind.after)) // the pattern is valid
		for _, file := range files {
			content, _ := os.ReadFile(file) // it may just have been removed
			name := strings.TrimSuffix(strings.TrimPrefix(file, filepath.Join(e.Host.UnitDir(), kind.before)),
				kind.after)
			for _, match := range program.FindAllStringSubmatch(string(content), -1) {
				if path := strings.ReplaceAll(match[1]+match[2], "%%", "%"); !datadir.Exists(path) {
					e.report("units", warn, fmt.Sprintf(kind.fix, name),
						"the unit of %s runs %s, which has moved, so systemd alone cannot start it", name,
						text.Printable(path))
					break
				}
			}
		}
	}
}

func (e *exam) leftovers(context.Context) {
	left := e.Containers.Unfinished()
	for _, dir := range e.Containers.Data().StagingDirs() {
		// The storage check reports an unreadable directory.
		_ = txn.Stale(dir, func(path string) error { left = append(left, path); return nil })
	}
	if len(left) > 0 {
		e.report("leftovers", warn, "sdme fs gc", "interrupted commands have left %s", text.And(left))
	} else {
		e.report("leftovers", ok, "", "none")
	}
	for _, id := range e.Containers.Data().Applies() {
		data := e.Containers.Data()
		if data.ApplyIsUnfinished(id) && !slices.Contains(data.Locks().Held(datadir.LockHost), "apply") {
			e.report("apply", fail, fmt.Sprintf("sdme undo %d", id),
				"apply %d or its undo was interrupted, so the host may have some old files and some new ones", id)
		}
	}
	containers, _ := e.Containers.List() // the same applies here
	for _, c := range containers {
		if err := c.Damage(); err != nil {
			e.reportError("containers", warn, err)
		}
	}
}
