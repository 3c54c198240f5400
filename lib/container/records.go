package container

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"sdme/lib/layer"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// These records describe the content of the upper layers, so they are copied along with those.
const (
	writtenDir  = "written"
	appliedFile = "applied"
)

func (c *Container) recordsDir() string {
	if c.snapshot != "" {
		return filepath.Join(c.overlays().SnapshotsDir(), c.snapshot)
	}
	return c.Dir()
}

func (c *Container) copyRecords(ctx context.Context, to string) error {
	from, err := tree.OpenRoot(c.recordsDir())
	if err != nil {
		return err
	}
	defer from.Close()
	_, err = tree.Fill(to, func(sink tree.Sink) error {
		for _, record := range []string{writtenDir, appliedFile} {
			if err := (tree.Walker{}).Walk(ctx, from, record, record, sink); err != nil && !tree.Absent(err) {
				return err
			}
		}
		return nil
	})
	return err
}

// Began is when the container's layers were first put on their base. A fork has its parent's time.
// It comes from a file, so that it has the clock and the precision of the host's own file times.
func (c *Container) Began() time.Time {
	if info, err := os.Stat(filepath.Join(c.Dir(), layer.SeedDir)); err == nil {
		return info.ModTime()
	}
	return time.Unix(c.Created, 0)
}

// Applied has, for each path that sdme has changed on the host for this clone, the time of that.
func (c *Container) Applied() map[string]time.Time {
	applied := map[string]time.Time{}
	content, _ := os.ReadFile(filepath.Join(c.recordsDir(), appliedFile)) // without it, those paths conflict
	for record := range strings.SplitSeq(string(content), "\x00") {
		when, path, _ := strings.Cut(record, " ")
		if nanoseconds, err := strconv.ParseInt(when, 10, 64); err == nil {
			applied[path] = time.Unix(0, nanoseconds)
		}
	}
	return applied
}

// SetApplied replaces the record that Applied reads.
func (c *Container) SetApplied(applied map[string]time.Time) error {
	var content []byte
	for path, when := range applied {
		content = fmt.Appendf(content, "%d %s\x00", when.UnixNano(), path)
	}
	return txn.WriteOutside(filepath.Join(c.Dir(), appliedFile), content, 0o600)
}
