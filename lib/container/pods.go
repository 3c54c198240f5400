package container

import (
	"context"
	"slices"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/pod"
	"sdme/lib/usage"
)

// Pods returns the pods of the same data directory.
func (s *Store) Pods() pod.Store { return pod.Store{Config: s.Config, Host: s.Host} }

// InPod names the containers that are in a pod.
func InPod(containers []*Container, pod string) (names []string) {
	for _, c := range containers {
		if slices.Contains(c.PodNames(), pod) {
			names = append(names, c.Name)
		}
	}
	return names
}

// RemoveExactPod removes a pod, unless another has taken its name. A pod that has containers is
// removed only with force.
func (s *Store) RemoveExactPod(ctx context.Context, pod datadir.Handle, force bool) error {
	held, err := s.Pods().Lock(ctx, pod.Name, lock.Exclusive)
	if err != nil {
		return err
	}
	defer held.Release()
	if err := pod.Check(); err != nil {
		return err
	}
	index, err := usage.Scan(s.Data(), nil)
	if err != nil {
		return err
	}
	if err := index.Of(usage.Pod, pod.Name).Refusal(usage.Pod, pod.Name); err != nil && !force {
		hint, _ := fault.Explain(err)
		return fault.Errorf("%w", err).Hint("%s; or use -f", hint)
	}
	return s.Pods().Remove(ctx, pod.Name)
}
