package container

import (
	"context"
	"slices"

	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/pod"
	"sdme/lib/text"
)

// Pods returns the pods of the same data directory.
func (s *Store) Pods() pod.Store { return pod.Store{Config: s.Config, Host: s.Host} }

// pods are those that the container and its app are in.
func (s *Spec) pods() []string {
	return slices.Compact(append(text.List(s.Pod), text.List(s.AppPod)...))
}

// appLeaves reports whether the app is in a pod that its container is not in.
func (s *Spec) appLeaves() bool { return s.AppPod != "" && s.AppPod != s.Pod }

// InPod names the containers that are in a pod.
func InPod(containers []*Container, pod string) (names []string) {
	for _, c := range containers {
		if slices.Contains(c.pods(), pod) {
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
