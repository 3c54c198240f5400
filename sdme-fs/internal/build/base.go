package build

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/config"
	"sdme/lib/fault"
	"sdme/lib/imagestore"
	"sdme/lib/lock"
	"sdme/lib/rootfs"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/bootable"
	"sdme/sdme-fs/internal/buildfile"
)

// base is what the first of a chain of stages starts from. With neither a root filesystem nor an image,
// it is scratch.
type base struct {
	rootfs, image string
	// app is the one that rootfs holds, if any.
	app *app.Imported
	// dir has its files, and key identifies them.
	dir, key string
	// boots says that steps run in a booted container, and that the result is not an app.
	boots bool
	meta  rootfs.Meta
}

// findBase looks up the name in a FROM or a --from. With makeBootable, systemd is installed into an
// image if sdme knows how.
func (b *Build) findBase(ctx context.Context, from buildfile.From, makeBootable bool) (found base, err error) {
	fs, explicit := strings.CutPrefix(from.Name, "fs:")
	switch {
	case from.Name == "scratch":
		found = base{dir: b.Env.Containers.Data().Empty(), key: "scratch", meta: rootfs.Meta{Platform: b.Platform,
			ImageConfig: `{"WorkingDir":"/"}`}}
		return found, errors.Join(os.MkdirAll(found.dir, 0o755), os.Chmod(found.dir, 0o755))
	case fs == b.Name && (explicit || makeBootable):
		return found, fault.Errorf("%q cannot be built from itself",
			fs).Hint("give the result another name, or the image its tag")
	case explicit || b.Env.Catalog.Exists(fs) && fs != b.Name:
		found, err = b.findRootfs(ctx, fs)
	default:
		found, err = b.findImage(ctx, from, makeBootable)
	}
	if err != nil {
		return found, err
	}
	root, err := tree.OpenRoot(found.dir)
	if err != nil {
		return found, err
	}
	defer root.Close()
	if found.boots = found.app == nil && bootable.Boots(root); found.rootfs != "" {
		found.key, err = fingerprint(ctx, root)
	}
	return found, err
}

func (b *Build) findRootfs(ctx context.Context, fs string) (found base, err error) {
	catalog := b.Env.Catalog
	if err := b.held.Add(catalog.Lock(ctx, fs, lock.Shared)); err != nil {
		return found, err
	}
	found.rootfs = fs
	if found.meta, err = catalog.Meta(fs); err != nil {
		return found, err
	}
	// An import from a registry has a digest, and a source that is neither a path nor a URL.
	if m := &found.meta; m.BaseImage == "" && m.Digest != "" && config.NamesRegistry(m.Source) &&
		!strings.Contains(m.Source, "://") {
		m.BaseImage = imagestore.Image{Source: m.Source, ID: strings.TrimPrefix(m.Digest, "sha256:")}.Pinned()
	}
	if found.dir, err = catalog.Tree(fs); err != nil {
		return found, err
	}
	if found.app, err = catalog.App(fs); found.app != nil {
		found.dir, found.meta.ImageConfig = found.dir+app.Root(found.app.Name), found.app.Config
	}
	return found, err
}

func (b *Build) findImage(ctx context.Context, from buildfile.From, makeBootable bool) (found base, err error) {
	if _, err := b.images.Parse(from.Name); err != nil {
		return found, fault.Errorf("%q is neither a root filesystem nor an image's name",
			from.Name).Hint("see: sdme fs ls")
	}
	b.images.Platform = cmp.Or(from.Platform, b.Platform)
	img, err := b.images.Get(ctx, from.Name, imagestore.Always, nil)
	if err != nil {
		return found, fmt.Errorf("no root filesystem is named %q, and %w", from.Name, err)
	}
	found.meta = rootfs.Meta{ImageConfig: img.RawConfig, Platform: img.Platform, BaseImage: img.Pinned(),
		Author: img.Author}
	data := b.Env.Containers.Data()
	if recipe := bootable.Recipe(b.Env.Config, data.ImageRoot(img.ID)); makeBootable && len(recipe) > 0 {
		img, err = b.images.Derive(ctx, img, fmt.Sprintf("%q", recipe), func(dir string) error {
			_, err := bootable.Make(ctx, b.Env, dir, "yes", b.Network)
			return err
		})
	}
	// A derived image that is made again has the same ID, but may have newer packages.
	found.image, found.dir = img.ID, data.ImageRoot(img.ID)
	found.key = img.ID + string(tree.Identify(found.dir))
	return found, err
}

// fingerprint identifies the present state of a tree. Every write to a file changes its ctime, so no
// content is read.
func fingerprint(ctx context.Context, root *tree.Root) (string, error) {
	sum := sha256.New()
	err := tree.Walker{Shallow: true, Skip: func(path string, st *unix.Stat_t) bool {
		fmt.Fprintf(sum, "%q %o %d", path, st.Mode, st.Rdev)
		if st.Mode&unix.S_IFMT != unix.S_IFDIR {
			fmt.Fprint(sum, st.Size, st.Mtim, st.Ctim)
		}
		fmt.Fprintln(sum, st.Uid, st.Gid)
		return false
	}}.Walk(ctx, root, "/", "/", tree.Discard)
	return fmt.Sprintf("%x", sum.Sum(nil)), err
}
