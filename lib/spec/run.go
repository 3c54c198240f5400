package spec

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"sdme/lib/app"
	"sdme/lib/state"
)

// OneCommand holds the settings of a container that sdme run has made. It exists for its one app,
// and stops when that ends. Its variables, binds and devices are the app's.
type OneCommand struct {
	Run bool
	// NoBoot makes the agent PID 1, on an empty base, instead of systemd.
	NoBoot bool
	// AppIsRootfs says that the app's files are all of Rootfs, and not an app that was imported into it.
	// Without a Rootfs, the app starts with no files.
	AppIsRootfs bool
	AppRestart  app.RestartPolicy
}

func (o *OneCommand) fields() []state.Field {
	return []state.Field{
		state.Bool("RUN", &o.Run).Required(),
		state.Bool("NO_BOOT", &o.NoBoot),
		state.Bool("APP_IS_ROOTFS", &o.AppIsRootfs),
		state.String("APP_RESTART", (*string)(&o.AppRestart)),
	}
}

// MainApp names the app of a container that sdme run has made. It is empty for any other.
func (s *Spec) MainApp() string {
	if names := s.AppNames(); s.Run && len(names) > 0 {
		return names[0]
	}
	return ""
}

func (s *Spec) checkOneCommand() error {
	if s.Run && len(s.AppNames()) != 1 || s.NoBoot && !s.Run {
		return errors.New("RUN and NO_BOOT are for a container with exactly one app")
	}
	return s.AppRestart.Check()
}

// bindPoint is where a main app's bind is in its container. The agent mounts it from there, since only
// the agent resolves a path within the app's root.
func bindPoint(index int) string { return "/oci/binds/" + strconv.Itoa(index) }

// ContainerBinds returns the user's binds, with their mount points in the container.
func (s *Spec) ContainerBinds() []Bind {
	binds := slices.Clone(s.Binds)
	for i := range binds {
		if s.Run {
			binds[i].Container = bindPoint(i)
		}
	}
	return binds
}

// placeMainApp gives an app the variables, binds and restart policy of its container.
func (s *Spec) placeMainApp(a app.App) app.App {
	var main app.Main
	if a.Main != nil {
		main = *a.Main
	}
	main.Restart = s.AppRestart
	a.Main, a.Env = &main, app.Merge(a.Env, s.Env)
	for i, bind := range s.Binds {
		a.Mounts = append(a.Mounts, app.Mount{Source: bindPoint(i), Target: bind.Container, ReadOnly: bind.ReadOnly})
	}
	return a
}

// CheckAppEnv accepts a KEY=VALUE for an app. Its key may be any text, as in discovery.type.
func CheckAppEnv(variable string) error {
	if strings.Index(variable, "=") < 1 || !utf8.ValidString(variable) || strings.Contains(variable, "\x00") {
		return fmt.Errorf("%q is not K=V in UTF-8", variable)
	}
	return nil
}

// CheckEnv accepts a variable for this container.
func (s *Spec) CheckEnv(variable string) error {
	if s.Run {
		return CheckAppEnv(variable)
	}
	return CheckEnv(variable)
}
