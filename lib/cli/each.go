package cli

import (
	"context"
	"fmt"

	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/text"
)

// Each tries every item, reports each failure, and then fails if any did.
func Each[T any](ctx context.Context, env *Env, items []T, do func(T) error) error {
	var result error
	for _, item := range items {
		err := context.Cause(ctx)
		if err == nil {
			err = do(item)
		}
		if err != nil && (len(items) == 1 || ctx.Err() != nil) {
			return err
		} else if err != nil {
			env.Report(err)
			result = fault.Exit(fault.Failure)
		}
	}
	return result
}

// EachContainer is like Each, for the containers that have the given names or unique prefixes.
func (e *Env) EachContainer(ctx context.Context, names []string, do func(*container.Container) error) error {
	return Each(ctx, e, names, func(name string) error {
		c, err := e.Containers.Find(name)
		if err != nil {
			return err
		}
		return do(c)
	})
}

// NamesOrAll returns the names that were given or, with --all, the result of list.
func NamesOrAll(names []string, all bool, list func() ([]string, error)) ([]string, error) {
	if all == (len(names) > 0) {
		return nil, fault.Usagef("give either names or --all")
	}
	if all {
		return list()
	}
	return names, nil
}

// Remove is the body of a verb that removes the things that it is given, or with --all every one,
// after asking. It looks each up before it asks or removes anything, so that it never removes a
// thing that took over a name in the meantime.
func Remove[T any](ctx context.Context, env *Env, names []string, all, force bool,
	list func() ([]string, error), lookUp func(name string) (T, error), remove func(T) error,
) error {
	names, err := NamesOrAll(names, all, list)
	if err != nil {
		return err
	}
	var steps []func() error
	for _, name := range names {
		found, err := lookUp(name)
		steps = append(steps, func() error {
			if err != nil {
				return err
			}
			return remove(found)
		})
	}
	if all && !force && len(names) > 0 {
		if err := env.Confirm(ctx, fmt.Sprintf("remove %s?", text.And(names)), "-f"); err != nil {
			return err
		}
	}
	return Each(ctx, env, steps, func(step func() error) error { return step() })
}
