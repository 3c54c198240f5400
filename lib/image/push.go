package image

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	ggcr "github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"sdme/lib/archive"
	"sdme/lib/progress"
)

// layerFile is a compressed layer whose digests were taken as it was written.
type layerFile struct {
	mediaType      types.MediaType
	file           *os.File
	size           int64
	digest, diffID v1.Hash
	bar            *progress.Bar
}

func (l *layerFile) Digest() (v1.Hash, error)            { return l.digest, nil }
func (l *layerFile) DiffID() (v1.Hash, error)            { return l.diffID, nil }
func (l *layerFile) Size() (int64, error)                { return l.size, nil }
func (l *layerFile) MediaType() (types.MediaType, error) { return l.mediaType, nil }
func (l *layerFile) Uncompressed() (io.ReadCloser, error) {
	return nil, errors.ErrUnsupported // a push has no need of it
}

func (l *layerFile) Compressed() (io.ReadCloser, error) {
	return io.NopCloser(l.bar.Reader(io.NewSectionReader(l.file, 0, l.size))), nil
}

func writeLayer(ctx context.Context, file *os.File, produce func(io.Writer) error) (*layerFile, error) {
	packed, plain := sha256.New(), sha256.New()
	err := archive.Compress(ctx, io.MultiWriter(file, packed), "gz", func(w io.Writer) error {
		return produce(io.MultiWriter(w, plain))
	})
	if err != nil {
		return nil, err
	}
	size, err := file.Seek(0, io.SeekCurrent)
	return &layerFile{
		file: file, size: size,
		digest: v1.Hash{Algorithm: "sha256", Hex: fmt.Sprintf("%x", packed.Sum(nil))},
		diffID: v1.Hash{Algorithm: "sha256", Hex: fmt.Sprintf("%x", plain.Sum(nil))},
	}, err
}

// Push sends an image of one layer, the tar that produce writes, and returns its digest.
func (r Registries) Push(
	ctx context.Context, ref name.Reference, platform v1.Platform, config v1.Config, produce func(io.Writer) error,
) (string, error) {
	return r.Send(ctx, ref, Upload{Platform: platform, Config: config, Layer: produce})
}

// Upload is an image to push.
type Upload struct {
	Platform v1.Platform
	Config   v1.Config
	Author   string
	// Base, if it is not nil, is an image from a registry whose layers come first, exactly as they are.
	Base *Image
	// Layer writes the tar of the last layer.
	Layer func(io.Writer) error
}

// Send pushes an image, and returns its digest. It sends only the layers that the registry lacks.
func (r Registries) Send(ctx context.Context, ref name.Reference, u Upload) (string, error) {
	auth, err := r.credentials(ref.Context())
	if err != nil {
		return "", err
	}
	// Check the permission first, because packing may take minutes.
	if err := ggcr.CheckPushPermission(ref, fixedLogin{auth}, r.transport()); err != nil {
		return "", explain(err, ref.Context(), ref.Identifier())
	}
	file, err := os.CreateTemp(r.Scratch, "layer")
	if err != nil {
		return "", err
	}
	defer file.Close()
	layer, err := writeLayer(ctx, file, u.Layer)
	if err != nil {
		return "", err
	}
	img, err := u.assemble(ctx, layer)
	if err != nil {
		return "", err
	}
	bars := progress.New()
	defer bars.Close()
	layer.bar = bars.Add("sending", layer.size)
	if err := ggcr.Write(ref, img, ggcr.WithContext(ctx), ggcr.WithAuth(auth),
		ggcr.WithTransport(r.transport())); err != nil {
		return "", explain(err, ref.Context(), ref.Identifier())
	}
	digest, err := img.Digest()
	return digest.String(), err
}
