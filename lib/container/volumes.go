package container

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/network"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// VolumesDir is where a container's volumes are, or a claim's data. It outlives both.
func (s *Store) VolumesDir(name string) string { return s.path("volumes", name) }

// bindVolumes gives each volume that the app declares a folder of the host, unless the user
// has bound something there. A new one starts as the image has it.
func (c *Container) bindVolumes(ctx context.Context) error {
	if c.App == "" {
		return nil
	}
	image, err := tree.OpenRoot(c.appLayers("")[0].Lower)
	if err != nil {
		return err
	}
	defer image.Close()
	// The container would follow the image's symlinks from its own root, and not the app's.
	inContainer := func(path string) string {
		real, _ := image.Resolve(path) // a loop fails when it is mounted on
		return filepath.Join(app.Root(c.App), cmp.Or(real, path))
	}
	for i, bind := range c.Binds {
		if path, ok := strings.CutPrefix(bind.Container, app.Root(c.App)+"/"); ok {
			c.Binds[i].Container = inContainer("/" + path)
		}
	}
	for _, path := range c.Workload.Apps[0].Volumes {
		bind := Bind{Host: filepath.Join(c.store.VolumesDir(c.Name), volumeName(path)), Container: inContainer(path)}
		if !c.KeepVolumes || slices.ContainsFunc(c.Binds, func(b Bind) bool {
			return tree.Within(bind.Container, b.Container) && !tree.Within(b.Host, c.store.VolumesDir(c.Name))
		}) {
			continue
		}
		if c.Binds = append(c.Binds, bind); !exists(bind.Host) {
			if err := c.store.makeVolume(ctx, bind.Host, image, strings.TrimPrefix(bind.Container, app.Root(c.App))); err != nil {
				return err
			}
		}
	}
	return nil
}

// volumeName is var-lib-data for /var/lib/data. No two paths give one name.
func volumeName(path string) string {
	parts := strings.Split(path[1:], "/")
	for i, part := range parts {
		parts[i] = strings.ReplaceAll(url.PathEscape(part), "-", "%2D")
	}
	return strings.Join(parts, "-")
}

func (s *Store) makeVolume(ctx context.Context, dir string, image *tree.Root, path string) error {
	if err := s.Prepare("volumes"); err != nil {
		return err
	}
	staged, err := txn.Begin(filepath.Dir(dir), "volume")
	if err != nil {
		return err
	}
	defer staged.Abort()
	content := filepath.Join(staged.Path, "content")
	if err := os.Mkdir(content, 0o755); err != nil {
		return err
	}
	if err := os.Chmod(content, 0o755); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o700); err != nil {
		return err
	}
	if image.IsDir(path) {
		if _, err := tree.Fill(content, func(sink tree.Sink) error { return tree.Walker{}.Walk(ctx, image, path, "/", sink) }); err != nil {
			return err
		}
	}
	if err := staged.Sync(); err != nil {
		return err
	}
	return txn.Move(content, dir)
}

// PortIsFree reports whether a port of the host is one that nothing listens on, and that no
// container publishes.
func (s *Store) PortIsFree(port network.Port) bool {
	containers, _ := s.List() // what cannot be listed is found out at the start
	for _, c := range containers {
		if slices.ContainsFunc(c.Ports, port.Clashes) {
			return false
		}
	}
	listener, err := network.Listen(port)
	return err == nil && listener.Close() == nil
}
