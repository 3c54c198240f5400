package launch

import (
	"sdme/lib/cli"
	"sdme/lib/container"
)

// Deprecated: Use TakeAppName.
func (a *AppChoice) Settle(env *cli.Env, c *container.Container) error { return a.TakeAppName(env, c) }
