package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/launch"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/text"
)

type options struct {
	spec   spec.Spec
	main   app.Main
	mounts mounts
	flags  *cli.Flags

	detach, hostNetwork, readOnly, noHealthcheck bool
	entrypoint, dir, user, stopSignal            string
	pull, platform, base                         string
	command, dropped                             []string
	stopTimeout                                  time.Duration
}

func (o *options) register(f *cli.Flags) {
	s := &o.spec
	o.flags = f
	f.Bool(&s.Ephemeral, "rm", "remove the container when it stops")
	f.Bool(&o.detach, "d, detach", "return once the app runs, and print the container's name")
	f.Bool(&o.main.Interactive, "i, interactive", "pass stdin on, or with -d keep it open")
	f.Bool(&o.main.TTY, "t, tty", "give the app a terminal")
	f.String(&s.Name, "name", "call the container `NAME` (default: a generated name)")
	f.String((*string)(&s.AppRestart), "restart",
		"restart the app by `POLICY`: no, on-failure[:N], always or unless-stopped")

	f.Group("Image")
	f.Choice(&o.pull, "pull", "when to ask the registry (default: missing)", "always", "missing", "never")
	f.String(&o.platform, "platform", "use the image for `OS/ARCH` (default: this machine's)")
	f.String(&o.base, "base-fs", "boot the root filesystem `FS` around the app (default: boot nothing)")

	f.Group("Process")
	f.String(&o.entrypoint, "entrypoint", "run `PROGRAM` instead of the image's entrypoint and command")
	launch.RegisterAppEnv(f, &s.Env)
	f.String(&o.dir, "w, workdir", "run in `DIR`, which is created if it is missing")
	f.String(&o.user, "u, user", "run as `USER[:GROUP]`, by name or number")
	f.String(&o.stopSignal, "stop-signal", "stop the app with `SIGNAL` (default: the image's, or SIGTERM)")
	f.Seconds(&o.stopTimeout, "stop-timeout", "kill it `SECS` after that signal (default: 10)")
	f.Bool(&o.noHealthcheck, "no-healthcheck", "do not run the image's HEALTHCHECK")
	f.Bool(new(bool), "q, quiet", "") // nothing but a pull prints anything

	f.Group("Files")
	o.mounts.register(f)
	f.Bool(&o.readOnly, "read-only", "make the app's root filesystem read-only")
	launch.RegisterDevices(f, s)

	f.Group("Network (default: --allow internet,lan)")
	launch.RegisterPorts(f, "p, publish, port", &s.Ports)
	launch.RegisterAllow(f, &s.Allow)
	f.Func("network, net", "use the network `N`: none, host, or a zone, whose members reach each other by name",
		o.setNetwork)
	f.Func("add-host", "add a line to its /etc/hosts, as `NAME:IP`", o.addHost)

	f.Group("Limits and security")
	f.Func("m, memory", "limit memory to `SIZE`, with no swap", s.Memory.Set)
	f.Func("cpus", "limit CPU time to `N` CPUs, such as 0.5", func(value string) (err error) {
		s.CPUs, err = spec.ParseCPUs(value)
		return err
	})
	f.Func("cap-add", "give the app the capability `C`, or ALL", capabilities(&s.AddCaps))
	f.Func("cap-drop", "take the capability `C`, or ALL, from the app", capabilities(&o.dropped))
	f.Bool(&s.NoNewPrivileges, "no-new-privileges", "keep setuid programs from gaining privileges")
	f.Bool(&s.Userns, "private-users", "use a user namespace, so that its root is an unprivileged user of the host")
	refuseMissingFlags(f)
}

func capabilities(set *[]string) func(string) error {
	return func(value string) error {
		for _, spelled := range text.List(value) {
			if strings.EqualFold(spelled, "all") {
				*set = caps.All()
				continue
			}
			name, err := caps.Name(spelled)
			if err != nil {
				return err
			}
			*set = append(*set, name)
		}
		return nil
	}
}

func (o *options) setNetwork(value string) error {
	switch {
	case value == "none":
		o.spec.Private = true
	case value == "host":
		o.hostNetwork = true
	case value == "" || strings.Contains(value, ":"):
		return fault.Errorf("%q is not none, host or the name of a zone", value).
			Hint("containers with the same --network ZONE reach each other by name")
	case value != "bridge" && value != "default":
		o.spec.Zone = value
	}
	return nil
}

func (o *options) addHost(value string) error {
	at := strings.IndexAny(value, ":=")
	host, spelled := value[:max(at, 0)], value[at+1:]
	if spelled == "host-gateway" {
		return fault.Errorf("the host has no address that the app can reach").
			Hint("add --allow internet,lan,host:PORT, and connect to host.internal")
	}
	address, err := netip.ParseAddr(strings.Trim(spelled, "[]"))
	if err != nil || address.Zone() != "" || host == "" || text.Printable(host) != host || strings.ContainsAny(host,
		" #") {
		return fmt.Errorf("%q is not NAME:IP", value)
	}
	o.spec.Workload.Hosts = append(o.spec.Workload.Hosts, address.String()+"\t"+host)
	return nil
}

// check refuses flags that do not go together, before anything is pulled.
func (o *options) check() error {
	s := &o.spec
	if len(s.AddCaps) == len(caps.All()) { // as in Docker, what is dropped by name stays dropped
		s.AddCaps = caps.Without(s.AddCaps, o.dropped)
	}
	switch {
	case s.Ephemeral && s.AppRestart.Restarts(1, 0):
		return fault.Usagef("--rm and --restart do not go together")
	case s.Name == "" && o.flags.Given("name"):
		return fault.Usagef("the name is empty")
	case o.dir != "" && !path.IsAbs(o.dir):
		return fault.Usagef("the working directory %q is not an absolute path", o.dir)
	case o.hostNetwork && (!s.SharesHostNetwork() || len(s.Ports) > 0):
		return fault.Usagef("with --network host the app's ports are the host's, so it takes no -p or --allow")
	case s.Private && (len(s.Ports) > 0 || s.HasGateway() || s.Zone != ""):
		return fault.Usagef("--network none does not go with -p, --allow or another network").
			Hint("to publish ports and reach nothing, use: --allow none")
	}
	if err := name.Check("container", cmp.Or(s.Name, "any")); err != nil {
		return fault.Usagef("%w", err).Hint("use --name %s", text.Shell(strings.NewReplacer("_", "-", ".",
			"-").Replace(s.Name)))
	}
	if err := s.AppRestart.Check(); err != nil {
		return fault.Usagef("%w", err)
	}
	return nil
}
