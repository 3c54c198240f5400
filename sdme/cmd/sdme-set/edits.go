package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/launch"
	"sdme/lib/network"
	"sdme/lib/spec"
	"sdme/lib/text"
)

// edits are the flags that add to, or remove from, a container's settings.
type edits struct {
	publish, unpublish []network.Port
	bind               []string
	unbind, env, unset []string
	restart            string
}

func (e *edits) register(f *cli.Flags) {
	launch.RegisterPorts(f, "p, port, publish", &e.publish)
	f.Func("unpublish", "stop publishing the host's `PORT`, written as for -p", func(value string) error {
		ports, err := network.ParsePorts(value)
		e.unpublish = append(e.unpublish, ports...)
		return err
	})
	f.Strings(&e.bind, "b, bind",
		"bind a host path, as `HOST:CONT[:ro]` or DIR[:ro]; it replaces a bind on the same path")
	f.Strings(&e.unbind, "unbind", "remove the bind on `PATH`, or of that path of the host")
	f.Func("e, env", "set a variable, as `K=V`, or as K to pass on its present value", func(variable string) error {
		if value, inherited := os.LookupEnv(variable); inherited {
			variable += "=" + value
		}
		e.env = append(e.env, variable)
		return spec.CheckAppEnv(variable)
	})
	f.Strings(&e.unset, "unset", "remove the variable `K`")
	f.String(&e.restart, "restart", "set the restart `POLICY`: no or on-failure, and for a container of sdme run also "+
		"always, unless-stopped or on-failure:N")
}

func (e *edits) changesPorts() bool { return len(e.publish)+len(e.unpublish) > 0 }
func (e *edits) changesBinds() bool { return len(e.bind)+len(e.unbind) > 0 }
func (e *edits) changesEnv() bool   { return len(e.env)+len(e.unset) > 0 }
func (e *edits) given() bool {
	return e.changesPorts() || e.changesBinds() || e.changesEnv() || e.restart != ""
}

// edit changes a Spec. After an error, that must not be used.
func (e *edits) edit(s *spec.Spec) error {
	s.Ports, s.Binds, s.Env = slices.Clone(s.Ports), slices.Clone(s.Binds), slices.Clone(s.Env)
	if err := errors.Join(e.editPorts(s), e.editBinds(s), e.editEnv(s), e.editRestart(s)); err != nil {
		return err
	}
	if err := s.Normalize(); err != nil {
		return fault.Usagef("%w", err)
	}
	return s.CheckDHCP()
}

// remove deletes the items that match, and reports whether there were any.
func remove[T any](items *[]T, matches func(T) bool) bool {
	before := len(*items)
	*items = slices.DeleteFunc(*items, matches)
	return len(*items) < before
}

func (e *edits) editPorts(s *spec.Spec) error {
	published := cmp.Or(text.And(network.SpellPorts(s.Ports)), "none")
	for _, port := range e.unpublish {
		if !remove(&s.Ports, port.Clashes) {
			return fault.Errorf("%q does not publish the host's port %d/%s", s.Name, port.Host, port.Protocol).
				Hint("it publishes %s", published)
		}
	}
	if len(e.publish) > 0 && s.NoBoot && !s.HasGateway() {
		return fault.Errorf("%q has no network that a port could lead to", s.Name).
			Hint("stop it, and give it one: sdme set %s --allow internet,lan", s.Name)
	}
	for _, port := range e.publish {
		remove(&s.Ports, port.Clashes)
		s.Ports = append(s.Ports, port)
	}
	return nil
}

func (e *edits) editBinds(s *spec.Spec) error {
	for _, path := range e.unbind {
		onHost, _ := filepath.Abs(path) // without a working directory, it matches nothing
		if !remove(&s.Binds, func(b spec.Bind) bool { return b.Container == filepath.Clean(path) }) &&
			!remove(&s.Binds, func(b spec.Bind) bool { return b.Host == onHost }) {
			return fault.Errorf("%q has no bind on %s", s.Name,
				text.Printable(path)).Hint("list them with: sdme inspect %s", s.Name)
		}
	}
	for _, spelled := range e.bind {
		bind, err := spec.ParseShortBind(spelled)
		if err != nil {
			return fault.Usagef("--bind: %w", err)
		}
		if _, err := os.Stat(bind.Host); err != nil {
			return fault.Errorf("cannot bind %s: %w", text.Printable(bind.Host), errors.Unwrap(err)).
				Hint("the host's path must exist; create it first")
		}
		remove(&s.Binds, func(b spec.Bind) bool { return b.Container == bind.Container })
		s.Binds = append(s.Binds, bind)
	}
	return nil
}

func (e *edits) editEnv(s *spec.Spec) error {
	for _, key := range e.unset {
		if !remove(&s.Env, func(variable string) bool { return strings.HasPrefix(variable, key+"=") }) {
			return fault.Errorf("%q was given no variable %s", s.Name,
				text.Printable(key)).Hint("list them with: sdme inspect %s", s.Name)
		}
	}
	for _, variable := range e.env {
		if err := s.CheckEnv(variable); err != nil {
			return fault.Usagef("--env: %w", err)
		}
	}
	s.Env = app.Merge(s.Env, e.env)
	return nil
}

func (e *edits) editRestart(s *spec.Spec) error {
	policy := app.RestartPolicy(e.restart)
	switch {
	case e.restart == "":
	case s.Ephemeral && e.restart != "no":
		return fault.Usagef("%q is removed when it stops, so it cannot be restarted", s.Name)
	case !s.Run && policy.StartsWithHost():
		return fault.Usagef("the policy %s is for a container of sdme run", policy).
			Hint("use on-failure; to start it with the host: sdme enable %s", s.Name)
	case !s.Run:
		s.Restart = e.restart
	default:
		s.Enabled = policy.StartsWithHost() || s.Enabled && !s.AppRestart.StartsWithHost()
		s.AppRestart = policy
	}
	return nil
}

// apply stores the edits, all or none, and puts the ports in force.
func (e *edits) apply(ctx context.Context, env *cli.Env, c *container.Container) error {
	if c.Unreadable != nil {
		return c.Damage()
	}
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	var before spec.Spec
	var refused error
	err = c.Update(ctx, func(s *spec.Spec) {
		edited := *s
		if before, refused = *s, e.edit(&edited); refused == nil && status.Up() {
			refused = checkFree(edited.Ports, s.Ports)
		}
		if refused == nil {
			*s = edited
		}
	})
	if err := errors.Join(refused, err); err != nil {
		return err
	}
	e.print(c)
	if len(c.AppNames()) > 0 && !c.Run && len(e.bind)+len(e.env) > 0 {
		env.Warnf("-e and -b reach the container, but not its apps")
	}
	if !status.Up() {
		return nil
	}
	return e.putInForce(ctx, env, c, &before)
}

// checkFree fails if something else listens on one of the ports.
func checkFree(ports, own []network.Port) error {
	for _, port := range ports {
		if !slices.ContainsFunc(own, port.Clashes) {
			listener, err := network.Listen(port)
			if err != nil {
				return err
			}
			listener.Close()
		}
	}
	return nil
}

func (e *edits) putInForce(ctx context.Context, env *cli.Env, c *container.Container, before *spec.Spec) error {
	var waiting []string
	if e.changesPorts() && len(c.Ports) > 0 && !c.HasOwnInterface(ctx) {
		waiting = append(waiting, "the veth that its ports need")
	} else if e.changesPorts() {
		if err := c.PublishPorts(ctx); errors.Is(err, container.ErrNeedsRestart) {
			waiting = append(waiting, "the ports")
		} else if err != nil {
			return err
		}
	}
	if !slices.Equal(before.Binds, c.Binds) {
		waiting = append(waiting, "the binds")
	}
	if !slices.Equal(before.Env, c.Env) {
		waiting = append(waiting, "the variables")
	}
	if before.AppRestart != c.AppRestart {
		waiting = append(waiting, "the restart policy")
	} else if before.Restart != c.Restart {
		bus, err := env.Host.Bus(ctx)
		if err == nil {
			err = bus.Refresh(ctx, c.Unit())
		}
		if err != nil {
			return err
		}
	}
	if len(waiting) > 0 {
		env.Notef("a restart is needed for %s: sdme restart %s", text.And(waiting), c.Name)
	}
	return nil
}

func (e *edits) print(c *container.Container) {
	list := func(label string, items []string) {
		fmt.Printf("%s: %s\n", label, text.Printable(cmp.Or(strings.Join(items, ","), "none")))
	}
	if e.changesPorts() {
		list("ports", network.SpellPorts(c.Ports))
	}
	var binds, keys []string
	for _, bind := range c.Binds {
		binds = append(binds, bind.String())
	}
	if e.changesBinds() {
		list("binds", binds)
	}
	for _, variable := range c.Env {
		key, _, _ := strings.Cut(variable, "=")
		keys = append(keys, key)
	}
	if e.changesEnv() {
		list("variables", keys)
	}
	if e.restart != "" {
		fmt.Println("restart:", e.restart)
	}
}
