// Package volume creates the host directories for the volumes that an app's image declares.
package volume

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Binds returns the container's binds, with one added for each volume that the app declares, unless
// the user has bound something there. A new volume starts with the image's content at that path.
func Binds(ctx context.Context, overlays layer.Stack) ([]spec.Bind, error) {
	c := *overlays.Spec
	c.Binds = slices.Clone(c.Binds)
	if c.App == "" && !c.Run {
		return c.Binds, nil
	}
	image, err := tree.OpenRoot(overlays.Apps("")[0].Lower)
	if err != nil {
		return nil, err
	}
	defer image.Close()
	if c.Run {
		return bindsOfMainApp(ctx, &c, overlays.Data, image)
	}
	// The image's symlinks are resolved here, because nspawn would follow them from the container's
	// root and not the app's.
	inContainer := func(path string) string {
		real, _ := image.Resolve(path) // a symlink loop fails later, at the mount
		return filepath.Join(app.Root(c.App), cmp.Or(real, path))
	}
	for i, bind := range c.Binds {
		if path, ok := strings.CutPrefix(bind.Container, app.Root(c.App)+"/"); ok {
			c.Binds[i].Container = inContainer("/" + path)
		}
	}
	for _, path := range c.Workload.Apps[0].Volumes {
		bind := spec.Bind{
			Host: filepath.Join(overlays.Data.Volumes(c.Name), volumeName(path)), Container: inContainer(path),
		}
		if !c.KeepVolumes || slices.ContainsFunc(c.Binds, func(b spec.Bind) bool {
			return tree.Within(bind.Container, b.Container) && !tree.Within(b.Host, overlays.Data.Volumes(c.Name))
		}) {
			continue
		}
		if c.Binds = append(c.Binds, bind); !datadir.Exists(bind.Host) {
			if err := create(ctx, bind.Host, filepath.Dir(bind.Host), image, strings.TrimPrefix(bind.Container,
				app.Root(c.App))); err != nil {
				return nil, err
			}
		}
	}
	return c.Binds, nil
}

// bindsOfMainApp also creates the named volumes that are missing. As in Docker, the volumes that the
// image declares are new for each container, even if it has the name of an earlier one.
func bindsOfMainApp(ctx context.Context, c *spec.Spec, data datadir.Dir, image *tree.Root) ([]spec.Bind, error) {
	a, unique := c.Workload.Apps[0], name.Random()
	for _, path := range a.Volumes {
		covered := slices.ContainsFunc(c.Binds, func(b spec.Bind) bool { return b.Container == path }) ||
			slices.ContainsFunc(a.Mounts, func(m app.Mount) bool { return m.Target == path })
		if c.KeepVolumes && !covered {
			c.Binds = append(c.Binds, spec.Bind{Host: filepath.Join(data.Volumes(c.Name), volumeName(path)+"."+unique),
				Container: path})
		}
	}
	for _, bind := range c.Binds {
		if !tree.Within(bind.Host, data.Volumes("")) || datadir.Exists(bind.Host) {
			continue
		}
		real, _ := image.Resolve(bind.Container) // a symlink loop fails later, at the mount
		// Another container may have created the same volume meanwhile.
		if err := create(ctx, bind.Host, data.Volumes("any"), image, cmp.Or(real, bind.Container)); err != nil &&
			!datadir.Exists(bind.Host) {
			return nil, err
		}
	}
	return c.Binds, nil
}

// volumeName turns /var/lib/data into var-lib-data. No two paths give the same name.
func volumeName(path string) string {
	parts := strings.Split(path[1:], "/")
	for i, part := range parts {
		parts[i] = strings.ReplaceAll(url.PathEscape(part), "-", "%2D")
	}
	return strings.Join(parts, "-")
}

// create fills dir with the image's content at path. It stages its work next to the path beside.
func create(ctx context.Context, dir, beside string, image *tree.Root, path string) error {
	staged, err := txn.Begin(beside, "volume")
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
		if _, err := tree.Fill(content,
			func(sink tree.Sink) error { return tree.Walker{}.Walk(ctx, image, path, "/", sink) }); err != nil {
			return err
		}
	}
	if err := staged.Sync(); err != nil {
		return err
	}
	return txn.Move(content, dir)
}
