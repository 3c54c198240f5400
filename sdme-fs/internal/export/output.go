package export

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/archive"
	"sdme/lib/fault"
	"sdme/lib/terminal"
	"sdme/lib/txn"
)

// Formats lists what an Output can be.
var Formats = []string{"dir", "tar", "tar.gz", "tar.bz2", "tar.xz", "tar.zst", "tar.lz4", "raw"}

// Output is where and how to write.
type Output struct {
	// Path may be "-" for stdout. If Format is empty, the path's extension decides it.
	Path, Format string
	Replace      bool
	Disk         Disk
}

// Check decides the format, and fails if the output could not be moved into place.
func (o *Output) Check() error {
	extensions := map[string]string{".tgz": "tar.gz", ".tbz2": "tar.bz2", ".txz": "tar.xz", ".tzst": "tar.zst",
		".img": "raw"}
	for _, format := range Formats[1:] {
		extensions["."+format] = format
	}
	for extension, format := range extensions {
		if o.Format == "" && strings.HasSuffix(strings.ToLower(o.Path), extension) {
			o.Format = format
		}
	}
	if o.Path = filepath.Clean(o.Path); o.Path == "/dev/stdout" || o.Path == "-" {
		o.Path, o.Format = "-", cmp.Or(o.Format, "tar")
		if !strings.HasPrefix(o.Format, "tar") {
			return fault.Usagef("only a tar can go to stdout")
		} else if terminal.Is(os.Stdout) {
			return fault.Usagef("stdout is a terminal").Hint("name a file, or pipe it on")
		}
		return nil
	}
	o.Format = cmp.Or(o.Format, "dir")
	info, err := os.Lstat(o.Path)
	entries, _ := os.ReadDir(o.Path) // a file has none
	switch {
	case errors.Is(err, os.ErrNotExist):
		if _, err := os.Stat(filepath.Dir(o.Path)); err != nil {
			return fault.Errorf("the directory %s does not exist", filepath.Dir(o.Path)).Hint("make it first")
		}
	case err != nil:
		return err
	case o.Format == "dir" && (!info.IsDir() || len(entries) > 0), o.Format != "dir" && !info.Mode().IsRegular():
		return fault.Errorf("%s is in the way, and even -f replaces only a file with a file", o.Path).
			Hint("remove it, or choose another path")
	case o.Format != "dir" && !o.Replace:
		return fault.Errorf("%s already exists", o.Path).Hint("replace it with -f")
	}
	return nil
}

// Write writes the output, which appears complete or not at all.
func (s *Subject) Write(ctx context.Context, o Output) error {
	compression := strings.TrimPrefix(strings.TrimPrefix(o.Format, "tar"), ".")
	if o.Path == "-" {
		return s.WriteTar(ctx, os.Stdout, compression, false)
	}
	begin := txn.BeginFile
	if o.Format == "dir" {
		begin = txn.Begin
	}
	txn.SweepFor(o.Path, "export")
	staged, err := begin(o.Path, "export")
	if err != nil {
		return err
	}
	defer staged.Abort()
	// A clone of the host can see the growing output, so that is skipped.
	s.walker.Skip = func(path string, _ *unix.Stat_t) bool { return filepath.Base(path) == filepath.Base(staged.Path) }
	switch o.Format {
	case "dir":
		if _, err = s.CopyTo(ctx, staged.Path); err == nil {
			err = staged.Sync()
		}
	case "raw":
		err = s.writeDisk(ctx, staged.File, o.Disk)
	default:
		err = s.WriteTar(ctx, &eagerFile{File: staged.File}, compression, false)
	}
	if err == nil && o.Format != "dir" {
		err = staged.File.Sync()
	}
	if err == nil && o.Format != "dir" && !s.Private() && o.Disk.VM == nil {
		err = staged.File.Chmod(0o644)
	}
	if err != nil {
		return err
	}
	if err = context.Cause(ctx); err != nil {
		return err
	}
	return staged.Rename()
}

// WriteTar writes the files as an archive. A dense one has no sparse entries.
func (s *Subject) WriteTar(ctx context.Context, w io.Writer, compression string, dense bool) error {
	return archive.Compress(ctx, w, compression, func(w io.Writer) error {
		packer := archive.NewPacker(w)
		packer.Dense = dense
		if err := s.walk(ctx, packer.Add); err != nil {
			return err
		}
		return packer.Close()
	})
}

// eagerFile starts writeback as it goes, which shortens the sync at the end.
type eagerFile struct {
	*os.File
	written, flushed int64
}

func (f *eagerFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	if f.written += int64(n); f.written-f.flushed > 8<<20 {
		// The final sync reports failure.
		_ = unix.SyncFileRange(int(f.Fd()), f.flushed, f.written-f.flushed, unix.SYNC_FILE_RANGE_WRITE)
		f.flushed = f.written
	}
	return n, err
}
