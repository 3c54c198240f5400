package launch

import (
	"context"
	"fmt"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/lock"
)

// Stopping holds the flags that say how forcefully to stop containers.
type Stopping struct {
	// Restarting says that each container is started again. One that could not start is then left running.
	Restarting bool

	term, kill bool
}

// Register declares the flags.
func (s *Stopping) Register(f *cli.Flags) {
	f.Bool(&s.term, "term", "stop the unit, and kill what is left after stop_timeout_terminate")
	f.Bool(&s.kill, "kill", "kill every process at once")
}

// Each stops the named containers, or all running ones, and calls then after each.
func (s *Stopping) Each(
	ctx context.Context, env *cli.Env, names []string, all bool, then func(*container.Container) error,
) error {
	mode := container.Graceful
	switch {
	case s.term && s.kill:
		return fault.Usagef("--term and --kill do not go together")
	case s.term:
		mode = container.Terminate
	case s.kill:
		mode = container.Kill
	}
	names, err := cli.NamesOrAll(names, all, func() ([]string, error) { return env.Containers.Up(ctx) })
	if err != nil {
		return err
	}
	return env.EachContainer(ctx, names, func(c *container.Container) error {
		if s.Restarting {
			held, err := c.Lock(ctx, lock.Shared) // which keeps one of run -d --rm from being removed
			if err != nil {
				return err
			}
			defer held.Release()
			if status, _ := c.Status(ctx); status.Up() {
				if err := c.CheckRestartable(ctx); err != nil {
					return fmt.Errorf("%q is left running, because it could not start again: %w", c.Name, err)
				}
			}
		}
		if err := c.SetStoppedByUser(ctx, !s.Restarting); err != nil {
			env.Warnf("%v", err)
		}
		env.Progressf("stopping %s", c.Name)
		if err := c.Stop(ctx, mode); err != nil {
			return err
		}
		return then(c)
	})
}
