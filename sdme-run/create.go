package main

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"sdme/lib/allow"
	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/imagestore"
	"sdme/lib/name"
	"sdme/lib/spec"
)

// appName is what the app is called, unless it was imported under a name of its own.
const appName = "app"

// stopGrace is Docker's time between the stop signal and SIGKILL.
const stopGrace = 10 * time.Second

func (o *options) create(
	ctx context.Context, env *cli.Env, images *imagestore.Store, source string,
) (*container.Container, error) {
	s := o.spec
	s.Run, s.Detached, s.KeepVolumes = true, s.Ephemeral && o.detach, !s.Ephemeral
	s.Enabled, s.Grace = s.AppRestart.StartsWithHost(), int(cmp.Or(o.stopTimeout, stopGrace).Seconds())
	s.NoBoot = o.base == "" && s.Zone == "" // a zone gives its addresses by DHCP, which needs networkd
	if s.SharesHostNetwork() && !o.hostNetwork {
		s.Allow = []string{allow.Internet, allow.LAN}
	}
	config, err := o.findFiles(ctx, env, images, source, &s)
	if err != nil {
		return nil, err
	}
	a, err := o.describe(config, s.MainApp(), source)
	if err != nil {
		return nil, err
	}
	s.Workload.Apps = []app.App{a}
	if !s.NoBoot {
		s.Masked = env.Config.MaskedServices
	}
	if s.IsClone() {
		s.OpaqueDirs = env.Config.HostOpaqueDirs
	}
	if s.Binds, err = o.mounts.binds(env.Containers.Data()); err != nil {
		return nil, err
	}
	return env.Containers.Create(ctx, s)
}

// findFiles puts the app's files and its base into the Spec, and returns its image's settings.
func (o *options) findFiles(
	ctx context.Context, env *cli.Env, images *imagestore.Store, source string, s *spec.Spec,
) (app.Config, error) {
	base := ""
	if !s.NoBoot {
		base = cmp.Or(o.base, env.Config.DefaultBaseFS)
	}
	fs, explicit := strings.CutPrefix(source, "fs:")
	if !explicit && !env.Catalog.Exists(fs) {
		policy := map[string]imagestore.Policy{"always": imagestore.Always, "never": imagestore.Never}[o.pull]
		img, err := images.Get(ctx, source, cmp.Or(policy, imagestore.IfNotPresent), nil)
		if errors.Is(err, imagestore.ErrNotPulled) {
			err = fault.Errorf("%w", err).Hint("leave out --pull never")
		}
		s.Rootfs, s.KubeApps, s.KubeImages = base, []string{appName}, []string{img.ID}
		return img.Config, err
	}
	if err := errors.Join(name.Check("root filesystem", fs), env.Containers.Data().CheckRootfs(fs)); err != nil {
		return app.Config{}, err
	}
	if o.pull == "always" {
		return app.Config{}, fault.Usagef("%q is a root filesystem, which cannot be pulled", fs).
			Hint("for the image, add its tag: %s:latest", fs)
	}
	imported, err := env.Catalog.App(fs)
	if err != nil {
		return app.Config{}, err
	}
	if s.Rootfs, s.AppBase = fs, base; imported != nil {
		s.App = imported.Name
		return app.ParseConfig(imported.Config)
	}
	s.App, s.AppIsRootfs = appName, true
	meta, err := env.Catalog.Meta(fs)
	if err != nil {
		return app.Config{}, err
	}
	config, err := app.ParseConfig(meta.ImageConfig)
	if meta.ImageConfig == "" {
		config.Cmd = []string{"/bin/sh"}
	}
	return config, err
}

// describe applies the flags to an image's settings, by Docker's rules.
func (o *options) describe(config app.Config, name, source string) (app.App, error) {
	if o.flags.Given("entrypoint") {
		config.Entrypoint, config.Cmd = nil, nil
		if o.entrypoint != "" {
			config.Entrypoint = []string{o.entrypoint}
		}
	}
	if len(o.command) > 0 {
		config.Cmd = o.command
	}
	a, main := config.App(name, source), o.main
	if len(a.Argv) == 0 {
		return a, fault.Errorf("%s has no command of its own", source).Hint("give one after its name")
	}
	if at := slices.IndexFunc(a.Argv, func(word string) bool { return !utf8.ValidString(word) }); at >= 0 {
		return a, fault.Errorf("%q is not UTF-8", a.Argv[at]).Hint("pass such bytes through stdin")
	}
	a.Dir, a.User = path.Clean(cmp.Or(o.dir, a.Dir)), cmp.Or(o.user, a.User)
	a.StopSignal, a.Grace = cmp.Or(o.stopSignal, a.StopSignal), cmp.Or(o.stopTimeout, stopGrace)
	if _, err := app.ParseSignal(a.StopSignal); err != nil {
		return a, err
	}
	if main.TTY {
		a.Env = app.Merge([]string{"TERM=xterm"}, a.Env)
	}
	if !o.noHealthcheck {
		main.Health = config.Healthcheck.Probe()
	}
	a.Main, a.ReadOnly, a.Mounts = &main, o.readOnly, o.mounts.tmpfs
	a.Volumes = append(a.Volumes, caps.Without(o.mounts.anonymous, a.Volumes)...)
	a.Capabilities = caps.Without(a.Capabilities, o.dropped)
	a.Capabilities = append(a.Capabilities, caps.Without(o.spec.AddCaps, a.Capabilities)...)
	return a, nil
}
