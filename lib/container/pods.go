package container

import (
	"cmp"
	"context"

	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/pod"
	"sdme/lib/text"
)

// Pods returns the pods of the same data directory.
func (s *Store) Pods() pod.Store { return pod.Store{Config: s.Config, Host: s.Host} }

// anyPod is the pod that the container is in, or its app.
func (s *Spec) anyPod() string { return cmp.Or(s.Pod, s.AppPod) }

// InPod names the containers that are in a pod.
func InPod(containers []*Container, pod string) (names []string) {
	for _, c := range containers {
		if c.anyPod() == pod {
			names = append(names, c.Name)
		}
	}
	return names
}

// RemovePod removes a pod. One that has containers takes force.
func (s *Store) RemovePod(ctx context.Context, pod string, force bool) error {
	held, err := s.Pods().Lock(ctx, pod, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	containers, err := s.List()
	if err != nil {
		return err
	}
	if users := InPod(containers, pod); len(users) > 0 && !force {
		return fault.Errorf("%q is the pod of %s", pod, text.And(users)).Hint("first run: sdme rm %s; or use -f", text.Shell(users...))
	}
	return s.Pods().Remove(ctx, pod)
}
