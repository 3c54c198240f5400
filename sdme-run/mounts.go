package main

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/cli"
	"sdme/lib/datadir"
	"sdme/lib/launch"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// mounts holds the flags -v, --mount and --tmpfs.
type mounts struct {
	// bound are paths of the host, and named volumes. The Host of a volume is its bare name.
	bound []spec.Bind
	// anonymous are the paths of volumes that have no name.
	anonymous []string
	tmpfs     []app.Mount
}

func (m *mounts) register(f *cli.Flags) {
	f.Func("v, volume", "mount a host path or a named volume, as `SRC:DST[:ro]`; either is created if it is missing",
		m.addVolume)
	f.Func("mount", "mount `type=bind|volume|tmpfs,src=SRC,dst=DST[,ro]`", m.addMount)
	f.Func("tmpfs", "mount an empty tmpfs, as `DIR[:size=S,mode=M]`", func(value string) error {
		dir, options, _ := strings.Cut(value, ":")
		return m.addTmpfs(dir, text.List(options))
	})
}

// harmless are Docker's options for SELinux labels, for macOS and for what sdme does anyway.
var harmless = strings.Fields("rw z Z cached delegated consistent rprivate private")

func (m *mounts) addVolume(value string) error {
	parts := strings.Split(value, ":")
	if len(parts) == 1 {
		return m.add("", value, false)
	} else if len(parts) > 3 || parts[0] == "" {
		return fmt.Errorf("%q is not SRC:DST[:ro]; for a path with a colon, use --mount", value)
	}
	options := caps.Without(text.List(strings.Join(parts[2:], "")), harmless)
	if unknown := caps.Without(options, []string{"ro"}); len(unknown) > 0 {
		return fmt.Errorf("the option %q is not supported; there are ro and rw", unknown[0])
	}
	return m.add(parts[0], parts[1], len(options) > 0)
}

func checkTarget(target string) error {
	if !path.IsAbs(target) || path.Clean(target) == "/" {
		return fmt.Errorf("%q is not an absolute path below /", target)
	}
	return nil
}

func (m *mounts) add(source, target string, readOnly bool) (err error) {
	if err := checkTarget(target); err != nil {
		return err
	}
	if target = path.Clean(target); source == "" {
		m.anonymous = append(m.anonymous, target)
		return nil
	}
	if slices.ContainsFunc(m.bound, func(b spec.Bind) bool { return b.Container == target }) {
		return fmt.Errorf("%s is mounted twice", text.Printable(target))
	}
	if !launch.IsVolumeName(source) {
		source, err = filepath.Abs(source)
	}
	m.bound = append(m.bound, spec.Bind{Host: source, Container: target, ReadOnly: readOnly})
	return err
}

func (m *mounts) addMount(value string) error {
	fields, err := csv.NewReader(strings.NewReader(value)).Read()
	if err != nil {
		return fmt.Errorf("%q is not a list of KEY=VALUE", value)
	}
	kind, source, target, readOnly, tmpfs := "volume", "", "", false, []string(nil)
	for _, field := range fields {
		switch key, v, _ := strings.Cut(field, "="); strings.ToLower(key) {
		case "type":
			kind = v
		case "src", "source":
			source = v
		case "dst", "destination", "target":
			target = v
		case "ro", "readonly":
			if readOnly, err = text.Bool(cmp.Or(v, "true")); err != nil {
				return err
			}
		case "tmpfs-size", "tmpfs-mode":
			tmpfs = append(tmpfs, strings.TrimPrefix(field, "tmpfs-"))
		case "consistency":
		default:
			return fmt.Errorf("the option %q is not supported; there are type, src, dst and ro", key)
		}
	}
	switch {
	case kind == "tmpfs":
		return m.addTmpfs(target, tmpfs)
	case kind == "volume" && source != "" && !launch.IsVolumeName(source):
		return fmt.Errorf("%q is not a volume's name; for a path, add type=bind", source)
	case kind == "bind":
		if _, err := os.Stat(source); err != nil { // unlike -v, this creates nothing
			return fmt.Errorf("cannot bind %q: %w", source, errors.Unwrap(err))
		}
		if source, err = filepath.Abs(source); err != nil {
			return err
		}
	case kind != "volume":
		return fmt.Errorf("the type %q is not one of bind, volume and tmpfs", kind)
	}
	return m.add(source, target, readOnly)
}

func (m *mounts) addTmpfs(dir string, options []string) error {
	kept := []string{"mode=1777"}
	for _, option := range caps.Without(options, strings.Fields("rw exec nosuid nodev")) {
		if key, _, _ := strings.Cut(option, "="); !slices.Contains(strings.Fields("size mode uid gid nr_inodes noexec"),
			key) {
			return fmt.Errorf("the option %q is not supported; there are size, mode, uid, gid and noexec", option)
		}
		kept = append(kept, option)
	}
	m.tmpfs = append(m.tmpfs, app.Mount{Target: path.Clean(dir), Options: strings.Join(kept, ",")})
	return checkTarget(dir)
}

// binds gives each volume its directory, and creates the paths of the host that are missing.
func (m *mounts) binds(data datadir.Dir) ([]spec.Bind, error) {
	binds := slices.Clone(m.bound)
	for i, bind := range binds {
		if !filepath.IsAbs(bind.Host) {
			binds[i].Host = data.NamedVolume(bind.Host)
		} else if _, err := os.Lstat(bind.Host); errors.Is(err, fs.ErrNotExist) {
			if err := os.MkdirAll(bind.Host, 0o755); err != nil {
				return nil, err
			}
		}
	}
	return binds, nil
}
