// Command sdme-host manages the embedded manager.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/host"
)

func main() {
	cli.Main(cli.Verb{
		Name: "host", Summary: "Manage the private systemd for hosts that have none",
		About: `
Containers run under the host's systemd. Where there is none, as in CI runners,
dev containers and WSL, sdme starts a private one when it is needed. This is the
embedded manager. It exits once it has been idle for manager_idle_timeout.`,
		Verbs: []cli.Verb{{
			Name: "status", Summary: "Say which manager is in use, and whether it runs",
			Examples: "sudo sdme host status", Run: status,
		}, {
			Name: "up", Summary: "Start the manager and the enabled containers, and keep it running",
			Examples: "sudo sdme host up", Run: up,
		}, {
			Name: "down", Summary: "Stop every container, and then the embedded manager",
			Examples: "sudo sdme host down", Run: down,
		}, {
			Name: "exec", Summary: "Run a command in the manager's namespaces",
			Usage: "COMMAND...", Rest: cli.AfterArgs, RunsCommand: true,
			Examples: "sudo sdme host exec machinectl list\nsudo sdme host exec systemctl status sdme@web",
			Run:      execute,
		}},
	})
}

func status(ctx context.Context, env *cli.Env, _ []string) error {
	running, err := env.Containers.Up(ctx)
	if err != nil {
		return err
	}
	manager, state := "system", "up"
	if env.Host.Embedded {
		manager = "embedded"
		if env.Host.PID() == 0 {
			state = "down"
		} else if env.Host.Pinned() {
			state = "up, kept"
		}
	}
	_, err = fmt.Printf("manager: %s\nstate: %s\nrunning containers: %d\n", manager, state, len(running))
	return err
}

func up(ctx context.Context, env *cli.Env, _ []string) error {
	_, err := env.Host.Up(ctx)
	if err == nil && env.Host.Embedded {
		err = env.Host.Pin()
	}
	if err != nil {
		return err
	}
	containers, err := env.Containers.List()
	if err != nil {
		return err
	}
	var enabled []string
	for _, c := range containers {
		if c.Enabled {
			enabled = append(enabled, c.Name)
		}
	}
	return env.EachContainer(ctx, enabled, func(c *container.Container) error {
		env.Progressf("starting %s", c.Name)
		return c.Start(ctx, container.Boot{Eager: true})
	})
}

func down(ctx context.Context, env *cli.Env, _ []string) error {
	if !env.Host.Embedded {
		return fault.Errorf("containers run under this machine's own systemd").Hint("stop them with: sdme stop --all")
	}
	running, err := env.Containers.Up(ctx)
	if err != nil {
		env.Warnf("cannot stop the containers cleanly: %v", err)
	}
	err = env.EachContainer(ctx, running, func(c *container.Container) error {
		env.Progressf("stopping %s", c.Name)
		return c.Stop(ctx, container.Terminate)
	})
	if ctx.Err() != nil {
		return err
	}
	// Pods' veths and bridges are in the machine's network namespace, and would outlive the manager.
	if failed := env.Host.StopAll(ctx, "sdme-pod-net@*"); failed != nil && !errors.Is(failed, host.ErrDown) {
		env.Warnf("cannot detach the pods: %v", failed)
	}
	return errors.Join(err, env.Host.Down(ctx))
}

func execute(ctx context.Context, env *cli.Env, _ []string) error {
	if len(env.Rest) == 0 {
		return fault.Usagef("the command is missing")
	}
	if _, err := env.Host.Up(ctx); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, env.Rest[0], env.Rest[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	if err := env.Host.Enter(cmd.Start); errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist) {
		return fault.Errorf("%s: command not found", env.Rest[0]).Code(fault.NotFound)
	} else if err != nil {
		return fault.Errorf("%w", err).Code(fault.NotExecutable)
	}
	code, err := app.ExitCode(cmd.Wait())
	if err != nil {
		return err
	}
	return fault.Status(code)
}
