// Package runtimedir fills the directory that is bound under a running container's /run. It has the
// masks of generators, the veth's settings, and the apps' units, binaries and secrets. It is in no
// layer, so none of that appears in a diff or an export.
package runtimedir

import (
	"bytes"
	"encoding/json"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/account"
	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/spec"
	"sdme/lib/toolset"
	"sdme/lib/tree"
)

// Helpers returns the paths of the binaries that a workload needs inside its container.
func Helpers(w app.Workload) (paths []string, err error) {
	var verbs []string
	if len(w.Apps) > 0 {
		verbs = append(verbs, "agent")
	}
	if slices.ContainsFunc(w.Apps, func(a app.App) bool { return a.NeedsProber() }) {
		verbs = append(verbs, "probe")
	}
	for _, verb := range verbs {
		path, ok := toolset.Find(verb)
		if !ok {
			return nil, fault.Errorf("apps need sdme-%s, which is not installed", verb).
				Hint("%s", toolset.HowToInstall(verb))
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// Write creates the runtime directory anew, so that each start has this version's agent and units. root
// is the container's.
func Write(dir string, c *spec.Spec, w app.Workload, root *tree.Root) error {
	programs, err := Helpers(w)
	if err != nil {
		return err
	}
	var skipped shortcuts
	if !c.NoBoot {
		skipped = findShortcuts(root)
		if skipped.masks, err = masks(c, skipped.masks); err != nil {
			return err
		}
	}
	if err := tree.RemoveAll(dir); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	_, err = tree.Fill(dir, func(sink tree.Sink) (err error) {
		made := map[string]bool{}
		var put func(e tree.Entry, content io.Reader)
		put = func(e tree.Entry, content io.Reader) {
			if parent := filepath.Dir(e.Path); !made[parent] && e.Path != "/" {
				put(tree.Entry{Path: parent, Mode: unix.S_IFDIR | 0o755}, nil)
			}
			made[e.Path], e.Mtime = true, time.Now()
			if c.IDs.Shift(&e); err == nil {
				err = sink(&e, content)
			}
		}
		file := func(path string, content []byte, mode uint32, gid int) {
			put(tree.Entry{Path: path, Mode: unix.S_IFREG | mode, GID: gid, Size: int64(len(content))},
				bytes.NewReader(content))
		}
		for path, content := range skipped.files {
			file(path, []byte(content), 0o644, 0)
		}
		for _, path := range skipped.masks {
			put(tree.Entry{Path: path, Mode: unix.S_IFLNK | 0o777, Target: os.DevNull}, nil)
		}
		if c.Try {
			file("/control/systemd-tmpfiles-setup.service.d/sdme.conf", []byte(tmpfilesOfTry), 0o644, 0)
		}
		for name, content := range account.Records(c.CallerAccount, c.CallerGroups) {
			if c.CallerAccount != "" {
				file("/userdb/"+name, content, 0o644, 0)
			}
		}
		if c.HasLink() {
			// DHCP leases outlast containers, and a veth has only 13 of them. nspawn derives the MAC
			// address from the name, so with this setting the next container of the same name takes
			// over the lease.
			file("/link/sdme.conf", []byte("[DHCPv4]\nClientIdentifier=mac\n"), 0o644, 0)
		}
		for _, program := range programs {
			content, failed := os.ReadFile(program)
			if err == nil {
				err = failed
			}
			file("/"+filepath.Base(program), content, 0o755, 0)
		}
		for _, a := range w.Apps {
			a = c.PlaceApp(a)
			description, failed := json.Marshal(a)
			if err == nil {
				err = failed
			}
			file("/"+filepath.Base(app.Description(a.Name)), description, 0o600, 0)
			if c.NoBoot {
				continue
			}
			file("/units/"+app.Unit(a.Name), []byte(a.Service()), 0o644, 0)
			put(tree.Entry{Path: "/units/multi-user.target.wants/" + app.Unit(a.Name), Mode: unix.S_IFLNK | 0o777,
				Target: "../" + app.Unit(a.Name)}, nil)
		}
		if len(w.Apps) > 0 && w.Apps[0].SharesProcesses {
			file("/units/"+app.PauseUnit, []byte(app.PauseService()), 0o644, 0)
		}
		put(tree.Entry{Path: "/volumes", Mode: unix.S_IFDIR | 0o700}, nil)
		for volume, files := range w.Files {
			put(tree.Entry{Path: "/volumes/" + volume, Mode: unix.S_IFDIR | 0o755}, nil)
			for _, f := range files {
				file(filepath.Join("/volumes", volume, f.Path), f.Content, f.Mode&uint32(fs.ModePerm), f.GID)
			}
		}
		return err
	})
	return err
}
