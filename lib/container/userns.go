package container

import (
	"context"

	"sdme/lib/container/internal/userns"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/lock"
)

// WarnNoUserns tells the user why code that is not theirs runs without a user namespace.
func (s *Store) WarnNoUserns(reason error) {
	s.Notes.Warnf("%v\nso this runs without a user namespace: it has nspawn's ordinary confinement, and its root is "+
		"the host's root", reason)
}

// ReserveIDs finds a range for a user namespace that belongs to no container. The range is
// reserved until the lock is released.
func (s *Store) ReserveIDs(ctx context.Context) (idmap.Range, *lock.Lock, error) {
	allocating, err := s.locks().Wait(ctx, datadir.LockHost, "ids", lock.Exclusive)
	if err != nil {
		return idmap.Range{}, nil, err
	}
	defer allocating.Release()
	ids, err := userns.AllocateWide(userns.Taken(ctx, s.Data(), s.Host))
	if err != nil {
		return ids, nil, err
	}
	held, err := s.locks().Take(ctx, datadir.LockRange, ids.String(), lock.Exclusive)
	return ids, held, err
}

// ErrSandboxNeedsUserns returns the error for a sandbox that cannot have a user namespace.
func ErrSandboxNeedsUserns(reason error) error {
	return fault.Errorf("a sandbox needs a user namespace, and cannot have one: %w", reason).
		Hint("see: sdme doctor; or run the code under its own kernel: sdme vm run")
}

// IDRanges counts the blocks of 65,536 user IDs that containers have, and those that are free for more.
func (s *Store) IDRanges(ctx context.Context) (used, free int) {
	return idmap.CountBlocks(userns.Taken(ctx, s.Data(), s.Host))
}
