package container

import (
	"context"
	"slices"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/lock"
	"sdme/lib/pod"
	"sdme/lib/text"
	"sdme/lib/usage"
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
	return s.RemoveExactPod(ctx, s.Pods().Handle(pod), force)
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
