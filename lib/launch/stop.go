package launch

import (
	"context"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
)

// Stopping holds the flags that say how forcefully to stop containers.
type Stopping struct{ term, kill bool }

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
		env.Progressf("stopping %s", c.Name)
		if err := c.Stop(ctx, mode); err != nil {
			return err
		}
		return then(c)
	})
}
