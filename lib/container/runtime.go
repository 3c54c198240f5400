package container

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/fault"
	"sdme/lib/pod"
	"sdme/lib/toolset"
	"sdme/lib/tree"
)

// runtimeDir holds a running container's masks of generators, link settings, and its apps' units, programs and
// secrets. They are bound under its /run, so that no layer has them, and no export.
func (c *Container) runtimeDir() string { return filepath.Join(c.Dir(), "runtime") }

// runtimeFlags has nspawn show that folder, whose files have the container's own IDs.
func (s *Spec) runtimeFlags(dir string) (flags []string) {
	binds := []Bind{{Host: dir + "/generators", Container: "/run/systemd/system-generators"}}
	if len(s.AppNames()) > 0 {
		binds = append(binds, Bind{Host: dir, Container: app.Runtime}, Bind{Host: dir + "/units", Container: "/run/systemd/system.attached"})
	}
	if s.appLeaves() {
		binds = append(binds, Bind{Host: filepath.Dir(pod.Namespace(s.AppPod)), Container: app.PodDir})
	}
	if s.Userns { // nspawn 252 would make this parent of mount points as the host's root
		flags = append(flags, "--tmpfs=/run/systemd:mode=755,size=20%")
	}
	if s.HasLink() {
		binds = append(binds, Bind{Host: dir + "/link", Container: "/run/systemd/network/80-container-host0.network.d"})
	}
	if s.HasLink() && s.Userns { // likewise
		flags = append(flags, "--tmpfs=/run/systemd/network:mode=755,size=1M")
	}
	for _, bind := range binds {
		flags = append(flags, "--bind-ro="+bind.paths())
	}
	for _, volume := range s.Tmpfs {
		name, size, _ := strings.Cut(volume, ":")
		flags = append(flags, "--tmpfs="+app.Volumes+"/"+name+":mode=1777,size="+cmp.Or(size, "50%"))
	}
	return flags
}

// helpers finds the programs that a workload needs in its container.
func helpers(w app.Workload) (paths []string, err error) {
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
			return nil, fault.Errorf("apps need sdme-%s, which is not installed", verb).Hint("%s", toolset.HowToInstall(verb))
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// place adds to an app what follows from its container.
func (s *Spec) place(a app.App) app.App {
	a.Capabilities = caps.Without(append(caps.Without(s.AddCaps, a.Capabilities, a.Dropped), a.Capabilities...), s.DropCaps)
	a.InPod = s.appLeaves()
	a.OwnNetwork, a.Linked = s.Private || s.Pod != "" || a.InPod, s.HasLink()
	if s.ReadOnly && !a.ReadOnly {
		a.ReadOnly, a.Mounts = true, append([]app.Mount{{Target: "/tmp"}}, a.Mounts...)
	}
	return a
}

// writeRuntime makes the runtime folder afresh, so that each start has this version's agent and units.
func (c *Container) writeRuntime() error {
	w, err := c.LoadWorkload()
	if err != nil {
		return err
	}
	programs, err := helpers(w)
	if err != nil {
		return err
	}
	if err := tree.RemoveAll(c.runtimeDir()); err != nil {
		return err
	}
	if err := os.Mkdir(c.runtimeDir(), 0o700); err != nil {
		return err
	}
	_, err = tree.Fill(c.runtimeDir(), func(sink tree.Sink) (err error) {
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
			put(tree.Entry{Path: path, Mode: unix.S_IFREG | mode, GID: gid, Size: int64(len(content))}, bytes.NewReader(content))
		}
		for _, generator := range idleGenerators {
			put(tree.Entry{Path: "/generators/systemd-" + generator + "-generator", Mode: unix.S_IFLNK | 0o777, Target: os.DevNull}, nil)
		}
		if c.HasLink() {
			// Leases outlast containers, and a veth has only 13. nspawn derives the hardware
			// address from the name, so that a name's next container takes its lease over.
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
			a = c.place(a)
			description, failed := json.Marshal(a)
			if err == nil {
				err = failed
			}
			file("/"+filepath.Base(app.Description(a.Name)), description, 0o600, 0)
			file("/units/"+app.Unit(a.Name), []byte(a.Service()), 0o644, 0)
			put(tree.Entry{Path: "/units/multi-user.target.wants/" + app.Unit(a.Name), Mode: unix.S_IFLNK | 0o777, Target: "../" + app.Unit(a.Name)}, nil)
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

// releaseApps lets the apps start that wait for the container's address.
func (c *Container) releaseApps() error {
	if len(c.AppNames()) == 0 {
		return nil
	}
	root, err := tree.OpenRoot(c.runtimeDir())
	if err != nil {
		return err
	}
	defer root.Close()
	return root.WriteFile(filepath.Base(app.Online), nil, 0o644)
}
