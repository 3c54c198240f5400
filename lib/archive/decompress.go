// Package archive reads and writes tar files and their compressions.
package archive

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"

	"sdme/lib/archive/internal/gunzip"
	"sdme/lib/text"
)

// HeadSize is the number of bytes of a Stream that Peek can return.
const HeadSize = 128 << 10

// Stream is a file's content, decompressed ahead of its reader.
type Stream struct {
	*bufio.Reader
	// Compression is gz, bz2, xz, zst, lz4 or empty.
	Compression string

	stop context.CancelFunc
}

// Close stops the background decompression. It does not close the source.
func (s *Stream) Close() { s.stop() }

// Compression detects the compression of a file from its first bytes.
func Compression(head []byte) string {
	for magic, name := range map[string]string{
		"\x1f\x8b\x08": "" +
			"gz", "\xfd7zXZ\x00": "xz", "\x28\xb5\x2f\xfd": "zst", "\x04\x22\x4d\x18": "lz4", "\x02\x21\x4c\x18": "lz4",
	} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return name
		}
	}
	switch {
	case len(head) >= 10 && string(head[:3]) == "BZh" && string(head[4:10]) == "1AY&SY":
		return "bz2"
	case len(head) >= 4 && head[0]&0xf0 == 0x50 && string(head[1:4]) == "\x2a\x4d\x18":
		return "zst" // a skippable frame, as pzstd writes first
	}
	return ""
}

// Decompress detects the compression from the content, and returns the decompressed stream.
func Decompress(ctx context.Context, source io.Reader) *Stream {
	ctx, stop := context.WithCancel(ctx)
	// Even the first read happens in the background, because a terminal or a pipe may never answer.
	raw := bufio.NewReaderSize(readAhead(ctx, func() (io.Reader, func()) { return source, func() {} }), HeadSize)
	head, _ := raw.Peek(10) // Read gives the error again
	s := &Stream{Reader: raw, Compression: Compression(head), stop: stop}
	if s.Compression != "" {
		s.Reader = bufio.NewReaderSize(readAhead(ctx, func() (io.Reader, func()) {
			return decoder(ctx, s.Compression, raw)
		}), HeadSize)
	}
	return s
}

type failed struct{ err error }

func (f failed) Read([]byte) (int, error) { return 0, f.err }

func decoder(ctx context.Context, compression string, raw *bufio.Reader) (r io.Reader, release func()) {
	var err error
	release = func() {}
	switch compression {
	case "gz":
		r = gunzip.NewReader(raw)
	case "zst":
		var z *zstd.Decoder
		if z, err = zstd.NewReader(raw, zstd.WithDecoderMaxWindow(1<<31), zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderLowmem(false)); err == nil {
			r, release = z, z.Close
		}
	case "lz4":
		r = lz4.NewReader(raw)
	case "bz2":
		if r, release = external(ctx, raw, "bzip2", "-dc"); r == nil {
			r = bzip2.NewReader(raw)
		}
	case "xz":
		if r, release = external(ctx, raw, "xz", "-dc", "-T0"); r == nil {
			r, err = xz.NewReader(raw)
		}
	}
	if err != nil {
		return failed{err}, release
	}
	return r, release
}

// external filters through the host's program, which is several times faster
// than the Go one. It returns nil if that is not installed.
func external(ctx context.Context, source io.Reader, argv ...string) (io.Reader, func()) {
	r, w := io.Pipe()
	stderr := text.Tail{Limit: 4096}
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	input := &remembering{Reader: source}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = input, w, &stderr
	if cmd.Start() != nil {
		return nil, func() {}
	}
	go func() {
		err := cmd.Wait()
		if said, _, _ := strings.Cut(strings.TrimSpace(stderr.String()), "\n"); strings.Contains(strings.ToLower(said),
			"unexpected") {
			err = io.ErrUnexpectedEOF
		} else if err != nil {
			err = fmt.Errorf("%s: %w", said, err)
		}
		if input.err != nil {
			err = input.err
		}
		w.CloseWithError(err)
	}()
	return r, func() { r.Close() }
}

// remembering is a reader that records its source's error, which is more useful than the decoder's
// error that follows from it.
type remembering struct {
	io.Reader
	err error
}

func (r *remembering) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if !errors.Is(err, io.EOF) {
		r.err = err
	}
	return n, err
}
