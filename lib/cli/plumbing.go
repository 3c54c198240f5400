package cli

import "context"

// Plumbing returns a verb for a unit to run, as VERB DATADIR NAME ARG... The verb works on that data
// directory, whatever the configuration says now.
func Plumbing(
	name, summary, usage string, args int, run func(ctx context.Context, env *Env, name string, args []string) error,
) Verb {
	return Verb{
		Name: name, Summary: summary, Usage: "DATADIR NAME " + usage, MinArgs: 2 + args, MaxArgs: 2 + args,
		AllowsBadConfig: true, unattended: true,
		Run: func(ctx context.Context, env *Env, args []string) error {
			env.Config.Datadir = args[0]
			env.Use(env.Config)
			return run(ctx, env, args[1], args[2:])
		},
	}
}
