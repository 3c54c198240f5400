package launch

import (
	"regexp"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// NoteBinds tells the user which paths a copy of the container's layers leaves out. The predicate
// completes the sentence "binds and volumes ...".
func NoteBinds(env *cli.Env, c *container.Container, predicate string) {
	var points []string
	binds := c.AllBinds()
	if c.Run {
		binds = c.Binds
	}
	for _, bind := range binds {
		points = append(points, text.Printable(bind.Container))
	}
	if len(points) > 0 {
		env.Notef("binds and volumes %s: %s", predicate, text.And(points))
	}
}

// RegisterBinds declares --bind.
func RegisterBinds(f *cli.Flags, binds *[]spec.Bind) {
	f.Func("b, bind", "bind a host path into the container, as `HOST:CONT[:ro]`, or as DIR[:ro] for the same path",
		func(value string) error {
			bind, err := spec.ParseShortBind(value)
			*binds = append(*binds, bind)
			return err
		})
}

// RegisterDevices declares --device and --hostname.
func RegisterDevices(f *cli.Flags, s *spec.Spec) {
	f.Func("device", "pass the host's `DEVICE`, or a directory of them such as /dev/dri", func(value string) error {
		device, err := spec.ParseDevice(value)
		s.Devices = append(s.Devices, device)
		return err
	})
	f.String(&s.Hostname, "hostname", "set its host name to `NAME` (default: the container's name)")
}

var volumeName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,199}$`)

// IsVolumeName reports whether the source of run's -v names a volume, and not a path.
func IsVolumeName(source string) bool { return volumeName.MatchString(source) }
