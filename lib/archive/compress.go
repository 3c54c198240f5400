package archive

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"runtime"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/zstd"
	"github.com/klauspost/pgzip"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"
)

// Compress calls produce with a writer that compresses into w. An empty compression means none.
func Compress(ctx context.Context, w io.Writer, compression string, produce func(io.Writer) error) error {
	encoder, err := newEncoder(ctx, w, compression)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(encoder, 256<<10)
	if err = produce(buffered); err == nil {
		err = buffered.Flush()
	}
	if failed := encoder.Close(); err == nil {
		err = failed
	}
	return err
}

type writeCloser struct {
	io.Writer
	close func() error
}

func (w writeCloser) Close() error { return w.close() }

func newEncoder(ctx context.Context, w io.Writer, compression string) (io.WriteCloser, error) {
	// The host's programs are several times faster than the Go ones.
	if argv := map[string][]string{"xz": {"xz", "-T0"}, "bz2": {"bzip2"}}[compression]; argv != nil {
		cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
		cmd.Stdout = struct{ io.Writer }{w}
		if stdin, err := cmd.StdinPipe(); err == nil && cmd.Start() == nil {
			return writeCloser{stdin, func() error { return errors.Join(stdin.Close(), cmd.Wait()) }}, nil
		}
	}
	switch compression {
	case "":
		return writeCloser{w, func() error { return nil }}, nil
	case "gz":
		return pgzip.NewWriter(w), nil
	case "zst":
		return zstd.NewWriter(w, zstd.WithConcurrentBlocks(true), zstd.WithWindowSize(2<<20),
			zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), 4)))
	case "lz4":
		return lz4.NewWriter(w), nil
	case "xz":
		return xz.NewWriter(w)
	case "bz2":
		return bzip2.NewWriter(w, nil)
	}
	return nil, fmt.Errorf("unknown compression %q", compression)
}
