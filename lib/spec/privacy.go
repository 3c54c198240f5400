package spec

import (
	"errors"
	"fmt"

	"sdme/lib/fault"
	"sdme/lib/state"
)

// Privacy says which of the host's files a clone does not see.
type Privacy struct {
	// Sandbox asks for a user namespace, a gateway, and a clone without the host's private files.
	Sandbox bool
	// Hidden are left out of any clone. Shown are let into a sandbox although they are private.
	Hidden, Shown []string
}

func (p *Privacy) fields() []state.Field {
	return []state.Field{
		state.Bool("SANDBOX", &p.Sandbox).Required(),
		state.Strings("HIDDEN", ',', &p.Hidden),
		state.Strings("SHOWN", ',', &p.Shown),
	}
}

func (p *Privacy) normalize() (err error) {
	if p.Hidden, err = normalize(p.Hidden, insidePath); err != nil {
		return fmt.Errorf("the hidden path %w", err)
	}
	if p.Shown, err = normalize(p.Shown, insidePath); err != nil {
		return fmt.Errorf("the shown path %w", err)
	}
	return nil
}

// checkPrivacy refuses settings that would not have the effect that their names promise.
func (s *Spec) checkPrivacy() error {
	switch {
	case len(s.Shown) > 0 && !s.Sandbox:
		return errors.New("--show is for a sandbox; without --sandbox, a clone sees every file")
	case len(s.Hidden)+len(s.Shown) > 0 && !s.IsClone():
		return fault.Errorf("--hide and --show are for a clone of the host, and this container has its own files").
			Hint("to give it a directory of the host, use -b")
	}
	return nil
}

// UserRecords is the directory in a clone that describes its CallerAccount to systemd's NSS module.
const UserRecords = "/run/userdb"
