package container

import "context"

// Shelved is a container that is set aside.
//
// Deprecated: Use Replaced.
type Shelved struct {
	replaced *Replaced
	_        []byte // the released type was not comparable
}

// Shelve sets the container aside.
//
// Deprecated: Use SetAside.
func (c *Container) Shelve(ctx context.Context) (*Shelved, error) {
	replaced, err := c.SetAside(ctx)
	if err != nil {
		return nil, err
	}
	return &Shelved{replaced: replaced}, nil
}

// Drop deletes the container. It does nothing if s is nil.
//
// Deprecated: Use Replaced.Discard.
func (s *Shelved) Drop() {
	if s != nil {
		_ = s.replaced.Discard()
	}
}

// Restore puts the container back.
//
// Deprecated: Use Replaced.Restore.
func (s *Shelved) Restore(ctx context.Context) (*Container, error) { return s.replaced.Restore(ctx) }
