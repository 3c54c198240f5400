// Package launch holds the flags and steps that are shared by the verbs that create, start, stop and
// enter containers.
package launch

import (
	"context"
	"errors"
	"slices"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/spec"
)

// Options are the flags that describe a new container.
type Options struct {
	Spec spec.Spec
	Boot container.Boot
	// Dir is the working directory that a sandbox shows. Empty means the current one.
	Dir string

	flags                         *cli.Flags
	hardened, strict, hostNetwork bool
	app                           appOptions
}

// Register declares the flags.
func (o *Options) Register(f *cli.Flags) {
	s := &o.Spec
	o.flags = f
	RegisterBoot(f, &o.Boot)

	f.Group("Identity")
	f.String(&s.Name, "name", "call the container `NAME` (default: a generated name)")
	f.String(&s.Rootfs, "r, fs", "boot the root filesystem `FS` (default: a clone of the host)")
	f.Bool(&s.Enabled, "enable", "start it whenever the host boots")
	f.Choice(&s.Restart, "restart", "whether to start it again after a crash", "no", "on-failure")

	f.Group("Files")
	f.List(&s.OpaqueDirs, "o, overlayfs-opaque-dirs",
		"make the directories `A,B` start empty; a clone also empties those in host_rootfs_opaque_dirs")
	o.RegisterMasks(f)
	f.Func("storage", "keep its changes in `overlay`, which is the only kind", func(value string) error {
		if value != "overlay" {
			return fault.Errorf("%q is not supported; sdme has only overlay, and not btrfs or any other", value).
				Hint("leave it out; the data directory may be on Btrfs, and --disk caps a container's size")
		}
		return nil
	})
	RegisterBinds(f, &s.Binds)
	RegisterDevices(f, s)

	f.Group("Limits")
	RegisterLimits(f, &s.Limits)
	o.RegisterConfinement(f, "the host's")

	o.RegisterSandbox(f)
	f.Group("Environment")
	RegisterEnv(f, &s.Env)
	o.RegisterLogLevel(f)
	o.app.register(f, s)
}

// RegisterMasks declares --masked-services.
func (o *Options) RegisterMasks(f *cli.Flags) {
	f.List(&o.Spec.Masked, "masked-services", "mask the units `A,B`, instead of default_create_masked_services")
}

// RegisterLogLevel declares --systemd-log-level.
func (o *Options) RegisterLogLevel(f *cli.Flags) {
	f.String(&o.Spec.LogLevel, "systemd-log-level",
		"set the log level of the container's systemd to `LEVEL`, such as debug")
}

// RegisterBoot declares --timeout.
func RegisterBoot(f *cli.Flags, boot *container.Boot) {
	f.Seconds(&boot.Timeout, "t, timeout", "wait `SECS` for the boot (default: boot_timeout)")
}

// Create creates the container that the flags and an optional name describe.
func (o *Options) Create(ctx context.Context, env *cli.Env, args []string) (*container.Container, error) {
	settings := o.Spec
	if len(args) > 0 {
		if settings.Name != "" && settings.Name != args[0] {
			return nil, fault.Usagef("the name is given twice: %q and %q", args[0], settings.Name)
		}
		settings.Name = args[0]
	}
	// An empty variable in a script must not silently give a clone of the host, or a generated name.
	if settings.Rootfs == "" && o.flags.Given("fs") || settings.Name == "" && (len(args) > 0 || o.flags.Given("name")) {
		return nil, fault.Usagef("a name is empty")
	}
	if err := o.app.apply(env, o.flags, &settings); err != nil {
		return nil, err
	}
	if err := o.Complete(env, &settings); err != nil {
		return nil, err
	}
	if env.Catalog.Exists(settings.Name) && settings.Rootfs == "" {
		env.Notef("%q is a clone of this machine; for the root filesystem of that name, add: -r %[1]s", settings.Name)
	}
	return env.Containers.Create(ctx, settings)
}

// Complete adds the configured defaults, and the effects of --hardened and --strict, to a Spec.
func (o *Options) Complete(env *cli.Env, settings *spec.Spec) error {
	if o.hostNetwork && (!settings.SharesHostNetwork() || len(settings.Ports) > 0 || settings.Sandbox ||
		settings.Nested || o.Hardened()) {
		return fault.Usagef("--network host does not go with a flag that gives it a network of its own")
	}
	if settings.IsClone() {
		settings.OpaqueDirs = slices.Concat(env.Config.HostOpaqueDirs, settings.OpaqueDirs)
	}
	if !o.flags.Given("masked-services") {
		settings.Masked = env.Config.MaskedServices
	}
	if err := o.showWorkingDir(env, settings); err != nil {
		return err
	}
	return o.harden(env, settings)
}

// StartOrRemove starts a container, and removes it if it does not start.
func StartOrRemove(ctx context.Context, c *container.Container, boot container.Boot) error {
	err := c.Start(ctx, boot)
	if err == nil {
		return nil
	}
	if failed := c.Remove(context.WithoutCancel(ctx)); failed != nil {
		return errors.Join(err, failed)
	}
	if !errors.Is(err, container.ErrNoBoot) && !errors.Is(err, container.ErrAppFailed) {
		return err
	}
	return fault.Errorf("%w", err).Hint("it is removed; to look into it, use sdme create and then sdme start")
}
