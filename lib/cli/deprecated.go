package cli

import (
	"context"
	"fmt"

	"sdme/lib/text"
)

// Deprecated: Use Remove.
func (e *Env) ToRemove(
	ctx context.Context, names []string, all, force bool, list func() ([]string, error),
) ([]string, error) {
	names, err := NamesOrAll(names, all, list)
	if err == nil && all && !force && len(names) > 0 {
		err = e.Confirm(ctx, fmt.Sprintf("remove %s?", text.And(names)), "-f")
	}
	return names, err
}
