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
	"sdme/lib/rootfs"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// appOptions are the flags for a root filesystem that holds an app.
type appOptions struct {
	env                []string
	binds              []container.Bind
	stdio              string
	noPorts, noVolumes bool
}

func (o *appOptions) register(f *cli.Flags, s *container.Spec) {
	f.Group("Apps")
	f.Func("oci-env", "set a variable for the app, as `K=V`", func(variable string) error {
		if o.env = append(o.env, variable); strings.Index(variable, "=") < 1 || !utf8.ValidString(variable) {
			return fmt.Errorf("%q is not K=V in UTF-8", variable)
		}
		return nil
	})
	f.Func("oci-bind", "show a path of the host to the app, as `HOST:APP_PATH[:ro]`", func(value string) error {
		bind, err := container.ParseBind(value)
		o.binds = append(o.binds, bind)
		return err
	})
	f.String(&s.AppPod, "oci-pod", "run the app in the network of `POD`")
	f.Choice(&o.stdio, "oci-stdio", "what its stdout and stderr are (default: pipe)", "pipe", "journal")
	f.Bool(&o.noPorts, "no-oci-ports", "do not publish the ports that the image declares")
	f.Bool(&o.noVolumes, "no-oci-volumes", "do not keep the volumes that the image declares")
}

// apply makes the Spec one of an app, if its root filesystem is one.
func (o *appOptions) apply(env *cli.Env, flags *cli.Flags, spec *container.Spec) error {
	imported, err := rootfs.Store{Containers: env.Containers}.App(spec.Rootfs)
	if err != nil {
		return err
	}
	if imported == nil {
		for _, flag := range []string{"oci-env", "oci-bind", "oci-pod", "oci-stdio"} {
			if flags.Given(flag) && (spec.Rootfs == "" || env.Containers.CheckRootfs(spec.Rootfs) == nil) {
				return fault.Usagef("--%s is for apps, and this container has none", flag).Hint("name an imported app with -r, or use -e, -b or --pod")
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
	if len(spec.Env) > 0 || slices.ContainsFunc(spec.Binds, func(b container.Bind) bool { return !tree.Within(b.Container, app.Root(a.Name)) }) {
		env.Warnf("-e and -b reach the container, but not its app %s; for that use --oci-env and --oci-bind", a.Name)
	}
	for _, bind := range o.binds {
		bind.Container = app.Root(a.Name) + bind.Container
		spec.Binds = append(spec.Binds, bind)
	}
	spec.App, spec.AppBase, spec.Workload.Apps = a.Name, imported.Base, []app.App{a}
	// Nobody could find the volumes of a nameless container that is gone.
	spec.KeepVolumes = !o.noVolumes && (!spec.Ephemeral || spec.Name != "")
	if err := spec.Validate(); err != nil {
		return fault.Usagef("%w", err)
	}
	if !o.noPorts && spec.AppPod == "" {
		publish(env, spec, a.Ports)
	}
	return nil
}

// publish adds the ports that an image declares, where the user has not chosen otherwise.
func publish(env *cli.Env, spec *container.Spec, declared []string) {
	if len(declared) > 0 && !spec.Private && spec.Pod == "" {
		env.Progressf("the app is on the host's network, where it declares %s", text.And(declared))
	}
	for _, spelt := range declared {
		port, err := network.ParsePort(spelt)
		switch {
		case !spec.HasLink(), slices.ContainsFunc(spec.Ports, func(p network.Port) bool { return p.Protocol == port.Protocol && p.Container == port.Container }):
		case err != nil:
			env.Warnf("the declared port %s is not published: it is not one of TCP or UDP", text.Printable(spelt))
		case slices.ContainsFunc(spec.Ports, port.Clashes) || !env.Containers.PortIsFree(port):
			env.Warnf("the declared port %s is not published, since the host's is taken; choose another with -p", spelt)
		default:
			spec.Ports = append(spec.Ports, port)
		}
	}
}

// AppChoice is the flag --oci [APP].
type AppChoice struct {
	Name string

	flags *cli.Flags
	// next is the word after the flag, if that is not known to be its value.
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

// Given reports whether the flag is.
func (a *AppChoice) Given() bool { return a.flags != nil && a.flags.Given("oci") }

// Settle takes the word after the flag off the command, if it names one of the container's apps.
func (a *AppChoice) Settle(env *cli.Env, c *container.Container) (err error) {
	if len(env.Rest) > 0 && env.Rest[0] == a.next && slices.Contains(c.AppNames(), a.next) {
		a.Name = a.next
		env.Rest, err = a.flags.Resume(env.Rest[1:])
	}
	return err
}
