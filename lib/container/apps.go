package container

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
)

// Apps is which images a container runs. It has one imported app, or is a Kubernetes pod.
type Apps struct {
	// App says that Rootfs holds this app, which runs on AppBase.
	App, AppBase string
	// AppPod is the pod whose network the app joins.
	AppPod string

	Kube bool
	// KubeApps are the pod's apps, and KubeImages their folders in images/.
	KubeApps, KubeImages []string
	// KubeHash changes with all that the pod is made from. KubeUses lists that as secret/NAME and configmap/NAME.
	KubeHash  string
	KubeUses  []string
	HasProbes bool
	// Aliases are more names that it has in its zone.
	Aliases []string
	// Tmpfs are volumes in memory, as NAME or NAME:BYTES.
	Tmpfs []string
	// Grace is how many seconds its apps may take to stop.
	Grace int

	// Workload is only for Create, which stores it. Container.LoadWorkload reads it back.
	Workload app.Workload
	// KeepVolumes has Create bind the app's declared volumes.
	KeepVolumes bool
}

func (a *Apps) fields() []state.Field {
	return []state.Field{
		state.String("OCI_APP", &a.App), state.String("OCI_BASE", &a.AppBase), state.String("OCI_POD", &a.AppPod),
		state.Bool("KUBE", &a.Kube), state.Strings("KUBE_CONTAINERS", ',', &a.KubeApps), state.Strings("KUBE_IMAGES", ',', &a.KubeImages),
		state.String("KUBE_YAML_HASH", &a.KubeHash), state.Strings("KUBE_USES", ',', &a.KubeUses), state.Bool("HAS_PROBES", &a.HasProbes),
		state.Strings("ALIASES", ',', &a.Aliases), state.Strings("TMPFS_VOLUMES", ',', &a.Tmpfs), state.Int("STOP_GRACE", &a.Grace),
	}
}

func (a *Apps) check() (err error) {
	if len(a.KubeApps) != len(a.KubeImages) {
		return errors.New("KUBE_CONTAINERS and KUBE_IMAGES differ in length")
	}
	for kind, names := range map[string][]string{
		"app": a.AppNames(), "root filesystem": text.List(a.AppBase), "pod": text.List(a.AppPod), "image": a.KubeImages,
	} {
		for _, n := range names {
			err = errors.Join(err, name.Check(kind, n))
		}
	}
	for _, word := range slices.Concat(a.Aliases, a.Tmpfs) {
		if strings.Trim(word, "abcdefghijklmnopqrstuvwxyz0123456789-.:") != "" {
			return fmt.Errorf("%q is not a name", word)
		}
	}
	return err
}

// AppNames lists the container's apps in the order that they start.
func (a *Apps) AppNames() []string { return append(text.List(a.App), a.KubeApps...) }

// BaseFS names the root filesystem that boots. It is empty for a clone of the host.
func (s *Spec) BaseFS() string {
	if s.App != "" {
		return s.AppBase
	}
	return s.Rootfs
}

// IsClone reports whether the container's system is the host's.
func (s *Spec) IsClone() bool { return s.BaseFS() == "" }

// ImageRoot is the folder with the files of an image that pods share.
func (s *Store) ImageRoot(id string) string { return s.path("images", id, "root") }

func (c *Container) appLayers(dir string) (layers []Layer) {
	for i, n := range c.AppNames() {
		var lower string
		if c.App != "" {
			lower = c.at(c.store.path("fs", c.Rootfs)) + app.Root(n)
		} else {
			lower = c.store.ImageRoot(c.KubeImages[i])
		}
		layers = append(layers, Layer{Point: app.Root(n), Lower: lower, Dir: filepath.Join(dir, "apps", n), App: n})
	}
	return layers
}

// checkImported fails unless the root filesystem is what the Spec takes it for. The way to an
// app's files is then free of symlinks.
func (c *Container) checkImported() error {
	if c.Rootfs == "" {
		return nil
	}
	imported, err := app.ReadImported(c.at(c.store.path("fs", c.Rootfs)))
	switch {
	case err != nil:
		return err
	case imported != nil && c.App == "":
		return fault.Errorf("%q is an app, which has no system to boot", c.Rootfs).Hint("use a distribution's root filesystem; see: sdme fs ls")
	case c.App != "" && (imported == nil || imported.Name != c.App):
		return fmt.Errorf("the root filesystem %q does not hold the app %s", c.Rootfs, c.App)
	}
	return nil
}

const workloadFile = "apps.json"

// LoadWorkload reads what the container's apps are.
func (c *Container) LoadWorkload() (w app.Workload, err error) {
	if len(c.AppNames()) == 0 {
		return w, nil
	}
	data, err := os.ReadFile(filepath.Join(c.Dir(), workloadFile))
	if err == nil {
		err = json.Unmarshal(data, &w)
	}
	if err == nil && !slices.EqualFunc(w.Apps, c.AppNames(), func(a app.App, n string) bool { return a.Name == n }) {
		err = errors.New("it has other apps than the state file")
	}
	if err != nil {
		return w, fmt.Errorf("cannot read the %s of %q: %w", workloadFile, c.Name, err)
	}
	return w, nil
}

// ChooseApp checks an app's name. Without one, it picks the only app that is not an init or a sidecar.
func (c *Container) ChooseApp(wanted string) (string, error) {
	names := c.AppNames()
	if slices.Contains(names, wanted) {
		return wanted, nil
	} else if len(names) == 0 {
		return "", fault.Errorf("%q has no app", c.Name).Hint("leave out --oci")
	} else if wanted != "" {
		return "", fault.Errorf("%q has no app named %q", c.Name, wanted).Hint("it has %s", text.And(names))
	}
	w, err := c.LoadWorkload()
	if err != nil {
		return "", err
	}
	if w.Apps = slices.DeleteFunc(w.Apps, func(a app.App) bool { return a.Role != "" }); len(w.Apps) == 1 {
		return w.Apps[0].Name, nil
	}
	return "", fault.Usagef("%q has the apps %s", c.Name, text.And(names)).Hint("name one: --oci APP")
}

// seedApps makes the apps' layers, and the places that things are mounted on.
func (c *Container) seedApps(s *seeder, dir string) {
	for _, folder := range c.Workload.Folders {
		if upper := s.dir(app.Volumes + "/" + folder); s.err == nil {
			s.try(os.Chmod(upper, 0o777))
		}
	}
	for i, layer := range c.appLayers(dir) {
		s.dir(layer.Point)
		a, in := c.Workload.Apps[i], newSeeder(layer.Lower, []Layer{{Point: "/", Lower: layer.Lower, Dir: layer.Dir}})
		if in.base != nil {
			in.seedApp(a)
			in.base.Close()
		}
		s.try(in.err)
	}
}

func (s *seeder) seedApp(a app.App) {
	if !s.base.Exists("/tmp") {
		s.try(os.Chmod(s.dir(s.resolve("/tmp")), 0o777|os.ModeSticky))
	}
	dirs := slices.Concat([]string{"/proc", "/sys", "/dev", a.Dir}, a.Volumes)
	for _, m := range a.Mounts {
		if m.SubPath != "" || m.File { // the agent sees whether it is a file
			dirs = slices.DeleteFunc(dirs, func(dir string) bool { return dir == m.Target })
		}
	}
	for _, path := range dirs {
		if !s.base.Exists(path) {
			s.dir(s.resolve(path))
		}
	}
	for _, path := range app.SharedFiles {
		if _, err := s.base.Readlink(path); err == nil || !s.base.Exists(path) {
			s.write(path, "", 0o644)
		}
	}
}
