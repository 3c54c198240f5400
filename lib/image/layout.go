package image

import (
	"context"
	"io"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/progress"
	"sdme/lib/tree"
)

// layoutDir is an OCI layout, or an unpacked docker archive. Its paths are not trusted.
type layoutDir struct{ root *tree.Root }

// IsLayout reports whether a directory holds images, and not a root filesystem.
func IsLayout(root *tree.Root) bool {
	return root.Exists("oci-layout") && root.Exists("index.json") ||
		root.Exists("manifest.json") && !root.Exists("etc") && !root.Exists("usr")
}

type readCloser struct {
	io.Reader
	io.Closer
}

func (f layoutDir) open(_ context.Context, b blob, _ bool, bars *progress.Bars) (io.ReadCloser, error) {
	path := b.path
	if path == "" {
		if err := fetch.CheckDigest(b.Digest); err != nil {
			return nil, err
		}
		path = "blobs/" + strings.Replace(b.Digest, ":", "/", 1)
	}
	file, err := f.root.OpenRegular(path)
	if err != nil {
		return nil, fault.Errorf("the image is incomplete: %w", err).Hint("save it again")
	}
	info, err := file.Stat()
	if err != nil {
		file.Close()
		return nil, err
	}
	r := bars.Add(short(b.Digest+b.path), info.Size()).Reader(file)
	if b.Digest != "" {
		r = fetch.Verified(r, path, b.Digest)
	}
	return readCloser{r, file}, nil
}

func short(digest string) string {
	digest = digest[strings.IndexByte(digest, ':')+1:]
	return digest[:min(len(digest), 12)]
}

// FromLayout opens the only image in a directory, or the one with a name.
func FromLayout(ctx context.Context, root *tree.Root, name string, platform v1.Platform) (*Image, error) {
	from := layoutDir{root}
	// A new docker archive is a layout too, but its index lists blobs that it lacks.
	if root.Exists("manifest.json") {
		return from.dockerArchive(ctx, name, platform)
	}
	var index manifest
	if err := readDocument(ctx, from, blob{path: "index.json"}, true, &index); err != nil {
		return nil, err
	}
	entries := slices.DeleteFunc(index.Manifests, func(b blob) bool {
		return !named(b.Annotations["org.opencontainers.image.ref.name"], name)
	})
	if len(entries) == 0 && name != "" {
		return nil, noImage(name)
	}
	top, err := choose(entries, platform)
	if err != nil {
		return nil, err
	}
	return resolve(ctx, from, top, platform)
}

// named reports whether a reference is the wanted one, or ends with it.
func named(reference, wanted string) bool {
	return wanted == "" || reference == wanted || strings.HasSuffix(reference, ":"+wanted) ||
		strings.HasSuffix(reference, "/"+wanted)
}

func noImage(name string) error {
	return fault.Errorf("there is no image named %q in it", name).Hint("leave the name out to see which there are")
}

func (f layoutDir) dockerArchive(ctx context.Context, name string, platform v1.Platform) (*Image, error) {
	type saved struct {
		Config           string
		RepoTags, Layers []string
	}
	var images []saved
	if err := readDocument(ctx, f, blob{path: "manifest.json"}, true, &images); err != nil {
		return nil, err
	}
	var names []string
	images = slices.DeleteFunc(images, func(s saved) bool {
		names = append(names, s.RepoTags...)
		return name != "" && !slices.ContainsFunc(s.RepoTags, func(tag string) bool { return named(tag, name) })
	})
	if len(images) == 0 {
		return nil, noImage(name)
	} else if len(images) > 1 {
		return nil, severalImages(names)
	}
	// Most of its files are named for their digest, in one way or another.
	byPath := func(path string) blob {
		hex := strings.TrimSuffix(strings.TrimSuffix(strings.TrimPrefix(path, "blobs/sha256/"), ".json"), ".tar")
		if digest := "sha256:" + hex; fetch.CheckDigest(digest) == nil {
			return blob{path: path, Digest: digest}
		}
		return blob{path: path}
	}
	m := manifest{Config: byPath(images[0].Config)}
	for _, path := range images[0].Layers {
		m.Layers = append(m.Layers, byPath(path))
	}
	return load(ctx, f, m.Config.Digest, m, platform)
}
