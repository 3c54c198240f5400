package launch

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// appOptions are the flags for a root filesystem that holds an app.
type appOptions struct {
	env                []string
	binds              []spec.Bind
	stdio              string
	noPorts, noVolumes bool
}

func (o *appOptions) register(f *cli.Flags, s *spec.Spec) {
	f.Group("Apps")
	f.Func("oci-env", "set a variable for the app, as `K=V`", func(variable string) error {
		if o.env = append(o.env, variable); strings.Index(variable, "=") < 1 || !utf8.ValidString(variable) {
			return fmt.Errorf("%q is not K=V in UTF-8", variable)
		}
		return nil
	})
	f.Func("oci-bind", "bind a host path into the app, as `HOST:APP_PATH[:ro]`", func(value string) error {
		bind, err := spec.ParseBind(value)
		o.binds = append(o.binds, bind)
		return err
	})
	f.String(&s.AppPod, "oci-pod", "run the app in the network of `POD`")
	f.Choice(&o.stdio, "oci-stdio",
		"connect the app's stdout and stderr to pipes or to journald's sockets (default: pipe)", "pipe", "journal")
	f.Bool(&o.noPorts, "no-oci-ports", "do not publish the ports that the image declares")
	f.Bool(&o.noVolumes, "no-oci-volumes", "do not keep the volumes that the image declares")
}

// apply adds the app to the Spec, if its root filesystem holds one.
func (o *appOptions) apply(env *cli.Env, flags *cli.Flags, settings *spec.Spec) error {
	imported, err := env.Catalog.App(settings.Rootfs)
	if err != nil {
		return err
	}
	if imported == nil {
		for _, flag := range []string{"oci-env", "oci-bind", "oci-pod", "oci-stdio"} {
			if flags.Given(flag) && (settings.Rootfs == "" ||
				env.Containers.Data().CheckRootfs(settings.Rootfs) == nil) {
				return fault.Usagef("--%s is for apps, and this container has none", flag).
					Hint("name an imported app with -r, or use -e, -b or --pod")
			}
		}
		return nil
	}
	config, err := app.ParseConfig(imported.Config)
	if err != nil {
		return err
	}
	a := config.App(imported.Name, imported.Source)
	a.Env, a.Journal = app.Merge(a.Env, o.env), o.stdio == "journal"
	if len(settings.Env) > 0 || slices.ContainsFunc(settings.Binds,
		func(b spec.Bind) bool { return !tree.Within(b.Container, app.Root(a.Name)) }) {
		env.Warnf("-e and -b reach the container, but not its app %s; for that use --oci-env and --oci-bind", a.Name)
	}
	for _, bind := range o.binds {
		bind.Container = app.Root(a.Name) + bind.Container
		settings.Binds = append(settings.Binds, bind)
	}
	settings.App, settings.AppBase, settings.Workload.Apps = a.Name, imported.Base, []app.App{a}
	// Nobody could find the volumes of a removed container whose name was generated.
	settings.KeepVolumes = !o.noVolumes && (!settings.Ephemeral || settings.Name != "")
	if err := settings.Validate(); err != nil {
		return fault.Usagef("%w", err)
	}
	if !o.noPorts && settings.AppPod == "" {
		publish(env, settings, a.Ports)
	}
	return nil
}

// publish adds the ports that an image declares, where the user has not chosen otherwise.
func publish(env *cli.Env, settings *spec.Spec, declared []string) {
	if len(declared) > 0 && !settings.Private && settings.Pod == "" {
		env.Progressf("the app is on the host's network, where it declares %s", text.And(declared))
	}
	for _, spelled := range declared {
		port, err := network.ParsePort(spelled)
		switch {
		case !settings.HasLink() && (!settings.HasGateway() || settings.Sandbox), slices.ContainsFunc(settings.Ports,
			func(p network.Port) bool { return p.Protocol == port.Protocol && p.Container == port.Container }):
		case err != nil:
			env.Warnf("the declared port %s is not published: it is not one of TCP or UDP", text.Printable(spelled))
		case slices.ContainsFunc(settings.Ports, port.Clashes) || !env.Containers.PortIsFree(port):
			env.Warnf("the declared port %s is not published, since the host's is taken; choose another with -p",
				spelled)
		default:
			settings.Ports = append(settings.Ports, port)
		}
	}
}

// AppChoice is the flag --oci [APP].
type AppChoice struct {
	Name string

	flags *cli.Flags
	// next is the word after the flag, if it is not yet known whether that word is its value.
	next string
}

// Register declares the flag.
func (a *AppChoice) Register(f *cli.Flags, help string) {
	a.flags = f
	f.Optional(&a.Name, "oci", help, func(following []string) bool {
		if len(following) > 1 && following[1] == "--" && !strings.HasPrefix(following[0], "-") {
			return true
		}
		a.next = following[0]
		return false
	})
}

// Given reports whether the flag was on the command line.
func (a *AppChoice) Given() bool { return a.flags != nil && a.flags.Given("oci") }

// TakeAppName removes the first word from the command, and uses it as the flag's value, if it names
// one of the container's apps.
func (a *AppChoice) TakeAppName(env *cli.Env, c *container.Container) (err error) {
	if len(env.Rest) > 0 && env.Rest[0] == a.next && slices.Contains(c.AppNames(), a.next) {
		a.Name = a.next
		env.Rest, err = a.flags.Resume(env.Rest[1:])
	}
	return err
}
