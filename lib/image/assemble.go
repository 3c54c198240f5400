package image

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	ggcr "github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// baseLayer is a layer of another image. It is read only if the registry asks for it.
type baseLayer struct {
	blob      blob
	diffID    v1.Hash
	mediaType types.MediaType
	open      func() (io.ReadCloser, error)
}

func (l *baseLayer) Digest() (v1.Hash, error)             { return v1.NewHash(l.blob.Digest) }
func (l *baseLayer) DiffID() (v1.Hash, error)             { return l.diffID, nil }
func (l *baseLayer) Size() (int64, error)                 { return l.blob.Size, nil }
func (l *baseLayer) MediaType() (types.MediaType, error)  { return l.mediaType, nil }
func (l *baseLayer) Compressed() (io.ReadCloser, error)   { return l.open() }
func (l *baseLayer) Uncompressed() (io.ReadCloser, error) { return nil, errors.ErrUnsupported }

func isGzip(b blob) bool { return strings.HasSuffix(b.MediaType, "gzip") }

// needsDockerFormat reports whether the image has a setting that the OCI format lacks, and can have the
// other format.
func (u Upload) needsDockerFormat() bool {
	return (u.Config.Healthcheck != nil || len(u.Config.OnBuild)+len(u.Config.Shell) > 0) &&
		(u.Base == nil || !slices.ContainsFunc(u.Base.layers, func(b blob) bool { return !isGzip(b) }))
}

// assemble describes the image, with own as its last layer.
func (u Upload) assemble(ctx context.Context, own *layerFile) (v1.Image, error) {
	manifestType, configType := types.OCIManifestSchema1, types.OCIConfigJSON
	if own.mediaType = types.OCILayer; u.needsDockerFormat() {
		manifestType, configType, own.mediaType = types.DockerManifestSchema2, types.DockerConfigJSON, types.DockerLayer
	}
	now := v1.Time{Time: time.Now().UTC()}
	img, err := mutate.ConfigFile(mutate.ConfigMediaType(mutate.MediaType(empty.Image, manifestType), configType),
		&v1.ConfigFile{
			OS: u.Platform.OS, Architecture: u.Platform.Architecture, Variant: u.Platform.Variant, Created: now,
			Config: u.Config,
			Author: u.Author, RootFS: v1.RootFS{Type: "layers"},
		})
	if err != nil {
		return nil, err
	}
	var layers []mutate.Addendum
	if u.Base != nil {
		if layers, err = u.Base.addenda(ctx, own.mediaType); err != nil {
			return nil, err
		}
	}
	return mutate.Append(img, append(layers, mutate.Addendum{Layer: own, History: v1.History{Created: now,
		CreatedBy: "sdme fs push"}})...)
}

// addenda returns the image's layers with their history. Those that are gzip get the given media type.
func (img *Image) addenda(ctx context.Context, gzipType types.MediaType) (layers []mutate.Addendum, err error) {
	if len(img.Config.RootFS.DiffIDs) != len(img.layers) {
		return nil, errors.New("the base image's configuration does not list its layers")
	}
	history := slices.DeleteFunc(slices.Clone(img.Config.History), func(h v1.History) bool { return h.EmptyLayer })
	for i, b := range img.layers {
		layer := &baseLayer{b, img.Config.RootFS.DiffIDs[i], types.MediaType(b.MediaType),
			func() (io.ReadCloser, error) { return img.store.open(ctx, b, false, nil) }}
		if isGzip(b) {
			layer.mediaType = gzipType
		}
		layers = append(layers, mutate.Addendum{Layer: layer})
		if from, isRemote := img.store.(*remote); isRemote { // a registry can then link to it from its own repository
			layers[i].Layer = &ggcr.MountableLayer{Layer: layer, Reference: from.ref}
		}
		if len(history) == len(img.layers) {
			layers[i].History = history[i]
		}
	}
	return layers, nil
}
