// Package image reads OCI images from registries, layouts and docker archives.
package image

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"sdme/lib/archive"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/progress"
	"sdme/lib/text"
)

// maxDocument bounds a manifest or a configuration.
const maxDocument = 16 << 20

// Image is an image whose layers have not been read yet.
type Image struct {
	Digest string
	Config v1.ConfigFile

	layers []blob
	store  store
}

// blob is a file of an image. One in a docker archive has a path and no digest.
type blob struct {
	MediaType   string
	Digest      string
	Size        int64
	Platform    *v1.Platform
	Annotations map[string]string

	path string
}

// store is a source of an image's blobs. A blob's digest is verified when it has been read to its end.
type store interface {
	open(ctx context.Context, b blob, isManifest bool, bars *progress.Bars) (io.ReadCloser, error)
}

// manifest is an index, or the manifest of one image.
type manifest struct {
	SchemaVersion int
	Manifests     []blob
	Config        blob
	Layers        []blob
}

// Platform reads OS/ARCH[/VARIANT] or ARCH. Empty means this machine's.
func Platform(s string) (v1.Platform, error) {
	if s == "" {
		s = runtime.GOARCH
	}
	s = strings.NewReplacer("x86_64", "amd64", "aarch64", "arm64").Replace(s)
	if !strings.Contains(s, "/") {
		s = "linux/" + s
	}
	p, err := v1.ParsePlatform(s)
	if err != nil {
		return v1.Platform{}, fault.Usagef("%q is not a platform such as linux/arm64", s)
	}
	return *p, nil
}

func readDocument(ctx context.Context, from store, b blob, isManifest bool, into any) error {
	r, err := from.open(ctx, b, isManifest, nil)
	if err != nil {
		return err
	}
	defer r.Close()
	data, err := io.ReadAll(io.LimitReader(r, maxDocument))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(data, into); err != nil {
		return fmt.Errorf("%s%s is not what an image has there: %w", b.Digest, b.path, err)
	}
	return nil
}

// resolve descends from a manifest or an index to the image for a platform.
func resolve(ctx context.Context, from store, b blob, platform v1.Platform) (*Image, error) {
	const maxNesting = 5
	for range maxNesting {
		var m manifest
		if err := readDocument(ctx, from, b, true, &m); err != nil {
			return nil, err
		}
		if m.SchemaVersion != 2 {
			return nil, fault.Errorf("the image has a manifest of the obsolete version %d", m.SchemaVersion).
				Hint("use a newer image")
		}
		if m.Config.Digest != "" {
			return load(ctx, from, b.Digest, m, platform)
		}
		var err error
		if b, err = choose(m.Manifests, platform); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("the image's indexes nest without end")
}

func load(ctx context.Context, from store, digest string, m manifest, platform v1.Platform) (*Image, error) {
	img := &Image{Digest: digest, layers: m.Layers, store: from}
	for _, layer := range m.Layers {
		if kind := layer.MediaType; kind != "" &&
			(!strings.Contains(kind, ".tar") || strings.Contains(kind, "encrypted") || strings.Contains(kind, "helm")) {
			return nil, fmt.Errorf("this is not a container image: it has a layer of type %s", kind)
		}
	}
	if err := readDocument(ctx, from, m.Config, false, &img.Config); err != nil {
		return nil, err
	}
	if has := img.Config.Platform(); has != nil && has.Architecture != "" &&
		(has.Architecture != platform.Architecture || has.OS != platform.OS) {
		return nil, noPlatform(platform, []string{has.String()})
	}
	return img, nil
}

// choose picks the image for a platform. It skips attestations, which are listed as images with no
// platform.
func choose(entries []blob, platform v1.Platform) (blob, error) {
	var matches []blob
	var offered, names []string
	for _, b := range entries {
		if b.Annotations["vnd.docker.reference.type"] != "" || b.Platform != nil && b.Platform.OS == "unknown" {
			continue
		}
		if b.Platform != nil {
			offered = append(offered, b.Platform.String())
			if b.Platform.Architecture == "arm64" && b.Platform.Variant == "" {
				b.Platform.Variant = "v8"
			}
		}
		if b.Platform == nil || b.Platform.Satisfies(platform) {
			matches = append(matches, b)
			if name := b.Annotations["org.opencontainers.image.ref.name"]; name != "" &&
				b.Digest != matches[0].Digest || len(matches) == 1 {
				names = append(names, name)
			}
		}
	}
	switch {
	case len(matches) == 0:
		return blob{}, noPlatform(platform, offered)
	case len(names) > 1:
		return blob{}, severalImages(names)
	}
	// The most basic variant runs on every CPU of its architecture.
	variant := func(b blob) string {
		if b.Platform == nil || b.Platform.Architecture == "arm" {
			return ""
		}
		return b.Platform.Variant
	}
	return slices.MinFunc(matches, func(a, b blob) int { return strings.Compare(variant(a), variant(b)) }), nil
}

func noPlatform(platform v1.Platform, offered []string) error {
	if len(offered) == 0 {
		return errors.New("the index lists no image")
	}
	return fault.Errorf("the image is not built for %s, only for %s", platform, text.And(offered)).
		Hint("choose one with --platform")
}

func severalImages(names []string) error {
	return fault.Errorf("there are several images in it: %s", text.And(names)).Hint("choose one: SOURCE:NAME")
}

// Unpack writes the image's files. Later layers download while earlier ones unpack.
func (img *Image) Unpack(ctx context.Context, into *archive.Unpacker, bars *progress.Bars) error {
	const lookAhead = 3
	ctx, cancel := context.WithCancel(ctx)
	var opened []io.ReadCloser
	defer func() {
		cancel()
		for _, r := range opened {
			r.Close()
		}
	}()
	for i, layer := range img.layers {
		for next := i + len(opened); next < min(i+lookAhead, len(img.layers)); next++ {
			r, err := img.store.open(ctx, img.layers[next], false, bars)
			if err != nil {
				return err
			}
			opened = append(opened, r)
		}
		if err := unpackLayer(ctx, into, opened[0]); err != nil {
			return fmt.Errorf("layer %d of %d: %w", i+1, len(img.layers), img.blame(ctx, layer, err))
		}
		opened[0].Close()
		opened = opened[1:]
	}
	return nil
}

func unpackLayer(ctx context.Context, into *archive.Unpacker, r io.Reader) error {
	stream := archive.Decompress(ctx, r)
	defer stream.Close()
	return into.Layer(ctx, stream)
}

// blame replaces a decoder's error with a digest error, if the layer is damaged.
func (img *Image) blame(ctx context.Context, layer blob, err error) error {
	if hint, _ := fault.Explain(err); hint != "" || ctx.Err() != nil || errors.As(err, new(*os.PathError)) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	if r, failed := img.store.open(ctx, layer, false, nil); failed == nil {
		defer r.Close()
		if _, failed := io.Copy(io.Discard, r); errors.Is(failed, fetch.ErrDigest) {
			return failed
		}
	}
	return err
}

// ParseConfig reads the settings that are stored with a root filesystem. Where
// they have no PATH, they get the usual one.
func ParseConfig(stored string) (config v1.Config, err error) {
	if stored != "" {
		if err := json.Unmarshal([]byte(stored), &config); err != nil {
			return config, fmt.Errorf("the root filesystem's IMAGE_CONFIG is damaged: %w", err)
		}
	}
	if !slices.ContainsFunc(config.Env, func(variable string) bool { return strings.HasPrefix(variable, "PATH=") }) {
		config.Env = append(config.Env, "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
	}
	return config, nil
}
