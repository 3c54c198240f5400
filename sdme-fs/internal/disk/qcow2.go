package disk

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/zstd"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"

	"sdme/lib/fault"
	"sdme/lib/progress"
	"sdme/lib/tree"
)

// IsQCOW2 reports whether a file starts with a qcow2 header.
func IsQCOW2(head []byte) bool { return bytes.HasPrefix(head, []byte("QFI\xfb")) }

// Flatten writes a qcow2 image out as a sparse raw one.
func Flatten(ctx context.Context, from, to *os.File, bars *progress.Bars) (err error) {
	// The library would open these, and an image may name any file of the host.
	const externalData = 1 << 2
	header, be := readAt(from, 0, 80), binary.BigEndian
	if be.Uint64(header[8:]) != 0 || be.Uint32(header[4:]) >= 3 && be.Uint64(header[72:])&externalData != 0 {
		return fault.Errorf("the qcow2 image names a backing or data file, which sdme does not read").
			Hint("if you trust it, merge them first: qemu-img convert -O qcow2 IMAGE merged.qcow2")
	}
	defer func() {
		if damage := recover(); damage != nil { // the library trusts the image's offsets
			err = fmt.Errorf("the qcow2 image is damaged: %v", damage)
		}
	}()
	qcow2.SetDecompressor(qcow2.CompressionTypeZlib, func(r io.Reader) (io.ReadCloser, error) {
		return flate.NewReader(r), nil
	})
	qcow2.SetDecompressor(qcow2.CompressionTypeZstd, func(r io.Reader) (io.ReadCloser, error) {
		z, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return z.IOReadCloser(), nil
	})
	img, err := qcow2.Open(struct{ io.ReaderAt }{from}, nil)
	if err == nil {
		err = img.Readable()
	}
	if err != nil {
		return fmt.Errorf("cannot read the qcow2 image: %w", err)
	}
	bar := bars.Add("qcow2", img.Size())
	for at := int64(0); at < img.Size(); {
		extent, err := img.Extent(at, min(img.Size()-at, 256<<20))
		if err == nil && !extent.Zero {
			var end int64
			if end, err = tree.Spool(to, at, io.NewSectionReader(img, at, extent.Length)); err == nil &&
				end < at+extent.Length {
				err = io.ErrUnexpectedEOF
			}
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return fmt.Errorf("cannot read the qcow2 image: %w", err)
		}
		at += extent.Length
		bar.Count(extent.Length)
	}
	bar.Done()
	return to.Truncate(img.Size())
}
