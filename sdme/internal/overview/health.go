package overview

import (
	"context"
	"slices"
	"sync"
	"time"

	"sdme/lib/cli"
	"sdme/lib/container"
)

// Describe returns a row for each container that still exists. Several stuck ones cost only one timeout.
func Describe(ctx context.Context, env *cli.Env, containers []*container.Container) ([]Row, error) {
	if len(containers) == 0 {
		return nil, nil
	}
	rows := make([]Row, len(containers))
	const hostTimeout, containerTimeout = 10 * time.Second, 2 * time.Second
	asking, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	status, err := env.Containers.Statuses(asking)
	if err != nil {
		return nil, err
	}
	// The kernel takes milliseconds to grow a process's table beyond 64 open files. So only a few containers
	// are asked at a time, and one that is slow gives up its turn.
	const atOnce, patience = 8, 20 * time.Millisecond
	turns := make(chan struct{}, atOnce)
	var all sync.WaitGroup
	for i, c := range containers {
		if rows[i] = describe(ctx, env, c, status(c.Name)); rows[i].Status.Up() && rows[i].Health != broken {
			turns <- struct{}{}
			all.Go(func() {
				endTurn := sync.OnceFunc(func() { <-turns })
				defer time.AfterFunc(patience, endTurn).Stop()
				defer endTurn()
				asking, cancel := context.WithTimeout(ctx, containerTimeout)
				defer cancel()
				rows[i].Health, rows[i].Addresses = health(asking, c, rows[i]), toText(c.Addresses(ctx))
			})
		}
	}
	all.Wait()
	return slices.DeleteFunc(rows, func(r Row) bool { return r.gone }), context.Cause(ctx)
}

func health(ctx context.Context, c *container.Container, r Row) string {
	// Even opening the socket can block, on a mount that the container made.
	answer := make(chan string, 1)
	go func() {
		state := string(r.Status)
		if !c.NoBoot {
			state, _ = c.SystemState(ctx) // without an answer, the state is empty
		}
		if state == "running" && len(r.apps) > 0 {
			state = appHealth(r.apps, c.AppStatuses(ctx))
		}
		answer <- state
	}()
	var state string
	select {
	case state = <-answer:
	case <-ctx.Done():
	}
	switch state {
	case "running", "ok":
		return "ok"
	case "initializing":
		return "starting"
	case "starting", "degraded", "maintenance", "stopping", "ready", "not-ready":
		return state
	}
	if r.Status != container.Running {
		return string(r.Status)
	}
	return "unknown"
}
