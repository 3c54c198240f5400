package app

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/caps"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/tree"
)

// Config is what an OCI image says about running it.
type Config struct {
	Entrypoint, Cmd, Env         []string
	WorkingDir, User, StopSignal string
	ExposedPorts, Volumes        map[string]struct{}
	Healthcheck                  *Healthcheck `json:",omitempty"`
}

// ParseConfig reads the "config" object of an image. An empty string means no settings.
func ParseConfig(stored string) (c Config, err error) {
	if err := json.Unmarshal([]byte(cmp.Or(stored, "{}")), &c); err != nil {
		return c, fmt.Errorf("the image's settings are damaged: %w", err)
	}
	return c, nil
}

// IsApp reports whether the image is an application. An operating system image starts a shell or an
// init, or nothing.
func (c Config) IsApp() bool {
	argv := slices.Concat(c.Entrypoint, c.Cmd)
	if len(argv) == 0 || slices.Contains([]string{"/sbin/init", "/usr/sbin/init", "/lib/systemd/systemd",
		"/usr/lib/systemd/systemd"}, argv[0]) {
		return false
	}
	if len(argv) == 3 && argv[1] == "-c" && len(c.Entrypoint) == 0 { // CMD in its shell form
		argv = []string{argv[2]}
	}
	shell := slices.Contains([]string{"sh", "bash", "ash", "dash", "zsh"}, path.Base(argv[0])) &&
		!slices.ContainsFunc(argv[1:], func(arg string) bool { return !strings.HasPrefix(arg, "-") })
	return !shell || len(c.Entrypoint)+len(c.ExposedPorts) > 0
}

// App returns the app that Docker would run for this image.
func (c Config) App(name, source string) App {
	a := App{
		Name: name, Image: source, Argv: slices.Concat(c.Entrypoint, c.Cmd), Dir: path.Join("/", c.WorkingDir),
		User: c.User,
		Env: Merge(slices.DeleteFunc(slices.Clone(c.Env), func(v string) bool {
			return !strings.Contains(v, "=")
		})),
		Ports:       slices.Sorted(maps.Keys(c.ExposedPorts)),
		Lifecycle:   Lifecycle{Restart: "no", StopSignal: c.StopSignal, Grace: 20 * time.Second, Hasty: true},
		Confinement: Confinement{Capabilities: append(caps.Minimal(), "CAP_NET_RAW")},
	}
	for _, volume := range slices.Sorted(maps.Keys(c.Volumes)) {
		if volume = path.Join("/", volume); volume != "/" && !slices.Contains(a.Volumes, volume) {
			a.Volumes = append(a.Volumes, volume)
		}
	}
	return a
}

// ParseSignal reads a STOPSIGNAL. An empty string means SIGTERM.
func ParseSignal(s string) (unix.Signal, error) {
	const rtMin, rtMax = 34, 64 // as glibc counts
	bare := strings.TrimPrefix(strings.ToUpper(cmp.Or(s, "TERM")), "SIG")
	n, _ := strconv.Atoi(bare)
	for prefix, base := range map[string]int{"RTMIN": rtMin, "RTMAX": rtMax} {
		if rest, ok := strings.CutPrefix(bare, prefix); ok {
			if offset, err := strconv.Atoi(cmp.Or(rest, "0")); err == nil {
				n = base + offset
			}
		}
	}
	if n = cmp.Or(n, int(unix.SignalNum("SIG"+bare))); n < 1 || n > rtMax {
		return 0, fmt.Errorf("the stop signal %q is no signal", s)
	}
	return unix.Signal(n), nil
}

// Imported is a root filesystem that holds one app, at Root(Name), and nothing else.
type Imported struct {
	Name string
	// Base is the root filesystem that the app runs on. If it is empty, the app runs on a clone of the
	// host.
	Base string
	// Source is where it came from, and Config the image's "config" object.
	Source, Config string
}

func (i *Imported) fields() []state.Field {
	return []state.Field{state.String("BASE_FS", &i.Base), state.String("SOURCE", &i.Source),
		state.String("IMAGE_CONFIG", &i.Config)}
}

func (i *Imported) file() string { return path.Dir(Root(i.Name)) + "/image" }

// ReadImported describes the app in the root filesystem at dir. It returns nil if there is no app.
func ReadImported(dir string) (*Imported, error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return nil, nil // the code that needs the tree reports that it is missing
	}
	defer root.Close()
	top, _ := root.ReadDir("/")
	apps, _ := root.ReadDir("/oci/apps")
	if top = slices.DeleteFunc(top, func(n string) bool { return n == "lost+found" }); len(top) != 1 || len(apps) != 1 {
		return nil, nil
	}
	i := &Imported{Name: apps[0]}
	if real, _ := root.Resolve(Root(i.Name)); name.Check("app", i.Name) != nil || real != Root(i.Name) ||
		!root.IsDir(real) {
		return nil, fmt.Errorf("the app in %s has no root directory", dir)
	}
	content, err := root.ReadFile(i.file(), 16<<20)
	var f state.File
	if err == nil {
		f, err = state.Parse(string(content))
	}
	if err == nil {
		err = f.Load(i.fields()...)
	}
	if err == nil && i.Base != "" {
		err = name.Check("root filesystem", i.Base)
	}
	if err != nil {
		return nil, fmt.Errorf("the app in %s is damaged: %w", dir, err)
	}
	return i, nil
}

// Wrap moves an image's files into a new root filesystem beside them, and returns that.
func (i *Imported) Wrap(files string) (string, error) {
	dir := files + ".app"
	if err := os.MkdirAll(filepath.Dir(dir+Root(i.Name)), 0o755); err != nil {
		return "", err
	}
	if err := os.Rename(files, dir+Root(i.Name)); err != nil {
		return dir, err
	}
	return dir, state.File{}.Write(dir+i.file(), i.fields()...)
}
