// Package export writes a container or a root filesystem out.
package export

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/distro"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/imagestore"
	"sdme/lib/lock"
	"sdme/lib/progress"
	"sdme/lib/rootfs"
	"sdme/lib/spec"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/bootable"
)

// Subject is a container's files or a root filesystem, open for reading.
type Subject struct {
	// Container is nil for a root filesystem.
	Container *container.Container
	// Meta is that of the root filesystem, or of the container's.
	Meta  rootfs.Meta
	Root  *tree.Root
	Edits tree.Edits

	env     *cli.Env
	app     *app.Imported
	appOnly bool
	walker  tree.Walker
	ids     idmap.Range
	release []func()
}

// Open opens NAME or fs:NAME. For a clone of the host it asks the user first, unless force is set.
func Open(ctx context.Context, env *cli.Env, name string, force bool) (*Subject, error) {
	return open(ctx, env, name, force, false)
}

// OpenImage is like Open, but for an imported app, or its container, it opens only the app's files.
func OpenImage(ctx context.Context, env *cli.Env, name string, force bool) (*Subject, error) {
	return open(ctx, env, name, force, true)
}

func open(ctx context.Context, env *cli.Env, name string, force, narrow bool) (s *Subject, err error) {
	s = &Subject{env: env, Edits: tree.Edits{}}
	catalog := env.Catalog
	fs, isRootfs := strings.CutPrefix(name, "fs:")
	images := &imagestore.Store{Config: env.Config}
	if isRootfs && !catalog.Exists(fs) && len(images.Find(fs)) > 0 {
		fs, err = "", s.openPulled(ctx, images, fs)
	} else if isRootfs {
		if err = s.openRootfs(ctx, catalog, fs); err != nil && !catalog.Exists(fs) && fs != "" &&
			env.Containers.Data().HasContainer(fs) {
			err = fault.Errorf("%w", err).Hint("%s is a container; drop the fs: before its name", fs)
		}
	} else if s.Container, err = env.Containers.FindSource(name); err == nil {
		s.appOnly = narrow && s.Container.App != "" || s.Container.Run
		fs, err = s.Container.Rootfs, s.openContainer(ctx, force)
	} else if catalog.Exists(name) {
		err = fault.Errorf("%w", err).Hint("the root filesystem of that name is written fs:%s", name)
	}
	if err == nil && fs != "" {
		s.Meta, err = catalog.Meta(fs)
	}
	if err == nil && s.Container != nil && s.Container.Run {
		err = s.narrowToMainApp(narrow)
	} else if err == nil && narrow {
		err = s.narrow(catalog, fs)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Subject) narrow(catalog rootfs.Catalog, fs string) (err error) {
	if s.app, err = catalog.App(fs); s.app == nil {
		return err
	}
	root, err := s.Root.Sub(app.Root(s.app.Name))
	if err == nil {
		s.Root, s.Meta.ImageConfig, s.release = root, s.app.Config, append(s.release, func() { root.Close() })
	}
	return err
}

// narrowToMainApp opens the files of the app of sdme run, with the settings of the image that it came
// from. With asApp, a commit makes an app of them.
func (s *Subject) narrowToMainApp(asApp bool) (err error) {
	c := s.Container
	if len(c.KubeImages) > 0 {
		img, err := (&imagestore.Store{Config: s.env.Config}).Read(c.KubeImages[0])
		if err != nil {
			return err
		}
		s.Meta = metaOf(img)
	} else if imported, _ := s.env.Catalog.App(c.Rootfs); imported != nil {
		s.Meta.ImageConfig = imported.Config
	}
	if asApp && !c.AppIsRootfs {
		s.app = &app.Imported{Name: c.MainApp(), Base: c.BaseFS(), Config: s.Meta.ImageConfig}
	}
	root, err := s.Root.Sub(app.Root(c.MainApp()))
	if err == nil {
		s.Root, s.release = root, append(s.release, func() { root.Close() })
	}
	return err
}

func (s *Subject) openRootfs(ctx context.Context, catalog rootfs.Catalog, fs string) error {
	held, err := catalog.Lock(ctx, fs, lock.Shared)
	if err != nil {
		return err
	}
	s.release = append(s.release, held.Release)
	dir, err := s.env.Catalog.Tree(fs)
	if err != nil {
		return err
	}
	return s.openDirectory(dir)
}

// openPulled opens an image that fs ls lists beside the root filesystems.
func (s *Subject) openPulled(ctx context.Context, images *imagestore.Store, name string) error {
	s.release = append(s.release, images.Close)
	img, err := images.Open(ctx, name)
	if err != nil {
		return err
	}
	s.Meta = metaOf(img)
	return s.openDirectory(s.env.Containers.Data().ImageRoot(img.ID))
}

func metaOf(img imagestore.Image) rootfs.Meta {
	return rootfs.Meta{ImageConfig: img.RawConfig, Platform: img.Platform, BaseImage: img.Pinned()}
}

func (s *Subject) openDirectory(dir string) error {
	root, err := tree.OpenRoot(dir)
	if err == nil {
		s.Root, s.release = root, append(s.release, func() { root.Close() })
	}
	return err
}

// Private reports whether the files are those of the host.
func (s *Subject) Private() bool { return s.Container != nil && s.Container.IsClone() && !s.appOnly }

func (s *Subject) openContainer(ctx context.Context, force bool) error {
	c := s.Container
	if err := c.Damage(); err != nil {
		return err
	}
	if s.Private() {
		s.env.Warnf("%q is a clone of this machine, so the result holds its private files: passwords, keys and "+
			"home directories", c.Name)
		if !force {
			if err := s.env.Confirm(ctx, "go on?", "-f"); err != nil {
				return err
			}
		}
	}
	view, err := c.View(ctx, false)
	if err != nil {
		return err
	}
	if s.Root, s.ids, s.release = view.Root, c.IDs, append(s.release, view.Close); view.Live {
		s.env.Warnf("%q is running, so files that it writes meanwhile may be caught half-way", c.Name)
	}
	return nil
}

// Close releases the subject.
func (s *Subject) Close() {
	for _, release := range s.release {
		release()
	}
	s.release = nil
}

// RemoveIdentity leaves out the identity and the masks that sdme gave a container.
func (s *Subject) RemoveIdentity() (err error) {
	if s.Container != nil && !s.appOnly {
		s.Edits, err = s.Container.WithoutIdentity(s.Root)
	}
	return err
}

// SetTimezone points /etc/localtime at one of the tree's own zones.
func (s *Subject) SetTimezone(zone string) error {
	path := "/usr/share/zoneinfo/" + zone
	if data, err := s.Root.ReadFile(path, 1<<20); err != nil || !strings.HasPrefix(string(data), "TZif") ||
		strings.Contains(zone, "..") {
		return fault.Errorf("the tree has no time zone %q", zone).
			Hint("name one in its /usr/share/zoneinfo, such as Europe/Lisbon; the tzdata package has them")
	}
	etc, err := s.Root.Resolve("/etc")
	s.Edits[etc+"/localtime"], s.Edits[etc+"/timezone"] = tree.SymlinkEdit(".."+path), tree.FileEdit(zone+"\n", 0o644)
	return err
}

// RunHook runs the commands of distros.FAMILY.HOOK, if there are any, on a copy
// in scratch. That copy is the subject from then on.
func (s *Subject) RunHook(ctx context.Context, hook, scratch string) error {
	commands, _ := s.env.Config.Hook(distro.Read(s.Root.Path()).Family(), hook)
	return s.run(ctx, commands, scratch+"/hooked")
}

func (s *Subject) run(ctx context.Context, commands []string, dir string) error {
	if len(commands) == 0 {
		return nil
	}
	if _, err := s.CopyTo(ctx, dir); err != nil {
		return err
	}
	if err := bootable.Run(ctx, s.env, dir, commands, spec.Network{}); err != nil {
		return err
	}
	s.Edits, s.ids = tree.Edits{}, idmap.Range{}
	return s.openDirectory(dir)
}

// walk passes the subject's files to sink, and shows a progress bar.
func (s *Subject) walk(ctx context.Context, sink tree.Sink) error {
	bars := progress.New()
	defer bars.Close()
	bar := bars.Add("reading", -1)
	defer bar.Done()
	return s.walker.WalkEdited(ctx, s.Root, s.Edits, func(e *tree.Entry, content io.Reader) error {
		bar.Count(e.Size)
		s.ids.Unshift(e)
		return sink(e, content)
	})
}

// CopyTo writes the files into a directory, made if necessary, and returns their size.
func (s *Subject) CopyTo(ctx context.Context, dir string) (int64, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return 0, err
	}
	w, err := tree.Fill(dir, func(sink tree.Sink) error { return s.walk(ctx, sink) })
	if err != nil {
		return 0, fmt.Errorf("cannot copy the files: %w", err)
	}
	if losses := w.Losses(); losses != "" {
		s.env.Warnf("%s", losses)
	}
	return w.Bytes, nil
}

// Commit copies a container's files, without its identity, into a draft, and commits that.
func (s *Subject) Commit(ctx context.Context, draft *rootfs.Draft, meta rootfs.Meta) (err error) {
	if err := s.RemoveIdentity(); err != nil {
		return err
	}
	dir := draft.Dir() + "/root"
	if meta.Size, err = s.CopyTo(ctx, dir); err != nil {
		return err
	}
	if s.app != nil {
		s.app.Source = meta.Source
		if dir, err = s.app.Wrap(dir); err != nil {
			return err
		}
	}
	return draft.Commit(ctx, dir, meta)
}
