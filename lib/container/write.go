package container

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"

	"sdme/lib/container/internal/private"
	"sdme/lib/container/internal/seed"
	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// write stores a new container. It exists from the moment that its state file is moved into place,
// which is the last step.
func (c *Container) write(ctx context.Context, job *creation) error {
	if err := c.erase(); err != nil { // what a killed command left under this name
		return err
	}
	staged, err := txn.Begin(c.Dir(), "create")
	if err != nil {
		return err
	}
	defer staged.Abort()
	var layers []string
	if job.parent == nil {
		layers, err = c.writeLayers(ctx, staged.Path, job.private)
	} else if err = c.inheritLayers(ctx, staged.Path, job.parent); err == nil {
		err = staged.Sync()
	}
	if err != nil {
		return err
	}
	settings, err := c.writeSettings(staged.Path)
	if err != nil {
		return err
	}
	if c.Ephemeral {
		layers = nil // its settings are still synced, because they say that it is to be removed after a power cut
	}
	for _, path := range slices.Concat(layers, settings, []string{staged.Path}) {
		if err := txn.SyncPath(path); err != nil {
			return err
		}
	}
	c.dirID = tree.Identify(staged.Path)
	if err := staged.Rename(); err != nil {
		return err
	}
	if err := c.createNestedStorage(); err != nil {
		return err
	}
	if err := c.installUnits(); err != nil {
		return err
	}
	return txn.Move(filepath.Join(c.Dir(), datadir.PendingState), c.statePath())
}

// writeLayers creates the upper layers in dir, and the copy of them that diff compares with. It
// returns the files to sync.
func (c *Container) writeLayers(ctx context.Context, dir string, private private.Set) (files []string, err error) {
	if c.Disk == 0 {
		files, err = seed.Write(c.overlays(), dir, private)
	} else {
		files = make([]string, 1)
		files[0], err = c.overlays().CreateDisk(ctx, dir, func(top string) error {
			_, err := seed.Write(c.overlays(), top, private)
			return err
		})
	}
	if err == nil {
		_, err = seed.Write(c.overlays(), filepath.Join(dir, layer.SeedDir), private)
	}
	return files, err
}

// writeSettings writes the pending state file and the description of the apps into dir. It returns
// the files to sync.
func (c *Container) writeSettings(dir string) (files []string, err error) {
	c.file.Store(c.Fields()...)
	contents := map[string][]byte{datadir.PendingState: c.file.Bytes()}
	if len(c.Workload.Apps) > 0 {
		if contents[workloadFile], err = json.Marshal(c.Workload); err != nil {
			return nil, err
		}
	}
	for file, content := range contents {
		files = append(files, filepath.Join(dir, file))
		if err := os.WriteFile(filepath.Join(dir, file), content, 0o600); err != nil {
			return nil, err
		}
	}
	return files, nil
}
