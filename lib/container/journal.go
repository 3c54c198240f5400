package container

import (
	"context"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/layer"
	"sdme/lib/tree"
)

// OpenJournal opens the directory that holds the container's journal files, if any does.
func (c *Container) OpenJournal(ctx context.Context) *os.File {
	const kept, volatile = "/var/log/journal", "/run/log/journal"
	if leader, err := c.Leader(ctx); err == nil {
		defer leader.Close()
		for _, path := range []string{kept, volatile} {
			if dir := openJournal(leader.Root, path); dir != nil {
				return dir
			}
		}
	}
	holder, path := layer.Holding(c.Layers(), kept)
	upper, err := tree.OpenRoot(holder.Upper())
	if err != nil {
		return nil
	}
	defer upper.Close()
	return openJournal(upper, path)
}

func openJournal(root *tree.Root, path string) *os.File {
	machines, _ := root.ReadDir(path) // what cannot be read has no journal
	for _, machine := range machines {
		files, _ := root.ReadDir(path + "/" + machine)
		for _, file := range files {
			if strings.Contains(file, ".journal") {
				dir, _ := root.Open(path, unix.O_RDONLY|unix.O_DIRECTORY)
				return dir
			}
		}
	}
	return nil
}
