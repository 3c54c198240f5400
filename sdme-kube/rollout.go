package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/sdme-kube/internal/plan"
)

func change(old *container.Container, pod *plan.Pod) string {
	if old == nil {
		return "created"
	} else if old.KubeHash == pod.Spec.KubeHash && old.Damage() == nil {
		return "unchanged"
	}
	return "changed"
}

// step is the rollout of one pod.
type step struct {
	*container.Container
	change string
	// old is the version before, which is kept until this one has started.
	old    *container.Replaced
	oldRan bool
}

// rollOut boots all the pods before it waits for any app, since those may wait for each other.
func (o *applyOptions) rollOut(ctx context.Context, env *cli.Env, pods []*plan.Pod) (err error) {
	steps := make([]*step, len(pods))
	for i, pod := range pods {
		if steps[i] = new(step); err == nil {
			err = steps[i].prepare(ctx, env, pod)
		}
	}
	for _, s := range steps {
		if err == nil && o.start && len(s.Schedule) > 0 {
			err = s.StartTimer(ctx)
		} else if err == nil && o.start && !s.Suspended {
			env.Progressf("starting %s", s.Name)
			err = s.Boot(ctx, o.Boot)
		}
	}
	if err == nil && o.start {
		err = o.await(ctx, steps)
	}
	if err != nil {
		return o.rollBack(context.WithoutCancel(ctx), steps, err)
	}
	for _, s := range steps {
		if failed := s.old.Discard(); failed != nil {
			err = errors.Join(err, fmt.Errorf("cannot delete the old version of %s: %w", s.Name, failed))
		}
		fmt.Printf("pod/%s %s\n", s.Name, s.change)
	}
	return err
}

// await waits for the apps of all pods, and returns as soon as one fails.
func (o *applyOptions) await(ctx context.Context, steps []*step) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var all sync.WaitGroup
	for _, s := range steps {
		if s.Suspended || len(s.Schedule) > 0 {
			continue
		}
		all.Go(func() {
			if err := s.AwaitApps(ctx, o.Boot.Timeout); err != nil {
				fail(err)
			}
		})
	}
	all.Wait()
	return context.Cause(ctx)
}

func (s *step) prepare(ctx context.Context, env *cli.Env, pod *plan.Pod) error {
	old, _ := env.Containers.Get(pod.Spec.Name) // if there is none, the pod is new
	if s.change = change(old, pod); s.change == "unchanged" {
		s.Container = old
		return nil
	}
	settings := pod.Spec
	if old != nil {
		env.Progressf("stopping the old %s", old.Name)
		var err error
		if s.old, err = old.SetAside(ctx); err != nil {
			return err
		}
		settings.Enabled, settings.Replaces, s.oldRan = settings.Enabled || old.Enabled, s.old.MachineID,
			s.old.WasRunning
	}
	settings.Enabled = settings.Enabled && !settings.Suspended && len(settings.Schedule) == 0
	for _, port := range pod.Optional {
		if env.Containers.PortIsFree(port) {
			settings.Ports = append(settings.Ports, port)
		} else {
			env.Notef("the port %d of %s is not published, since the host's is taken; hostPort chooses another",
				port.Host, settings.Name)
		}
	}
	var err error
	s.Container, err = env.Containers.Create(ctx, settings)
	return err
}

// rollBack gives each changed pod its old version back. A new pod is kept, so that it can be
// inspected.
func (o *applyOptions) rollBack(ctx context.Context, steps []*step, cause error) error {
	var restored []string
	steps = slices.DeleteFunc(steps, func(s *step) bool { return s.old == nil })
	for _, s := range steps {
		var err error
		if s.Container, err = s.old.Restore(ctx); err == nil && len(s.Schedule) > 0 {
			err = s.StartTimer(ctx)
		} else if err == nil && s.oldRan {
			err = s.Boot(ctx, o.Boot)
		}
		if err != nil {
			s.oldRan, cause = false, errors.Join(errors.New(cause.Error()), err) // the hint to show is that of err
		} else {
			restored = append(restored, s.Name)
		}
	}
	if err := o.await(ctx, slices.DeleteFunc(steps, func(s *step) bool { return !s.oldRan })); err != nil {
		return errors.Join(cause, fmt.Errorf("the old version is back, but %w", err))
	} else if len(restored) > 0 {
		return fault.Errorf("%w", cause).
			Hint("the old version of %s is back; fix the manifest, and apply it again", text.And(restored))
	}
	return cause
}
