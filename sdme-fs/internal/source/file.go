package source

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/archive"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/image"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/disk"
)

func (j *Job) fromPath(ctx context.Context, path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if info.IsDir() {
		if j.Digest != "" {
			return "", fault.Usagef("--sha256 is for files and URLs, and %s is a directory", path)
		}
		return j.fromDirectory(ctx, tree.NewRoot(f))
	}
	// A disk image in a local file is used in place.
	head := make([]byte, archive.HeadSize)
	if n, _ := f.ReadAt(head, 0); archive.Compression(head[:n]) == "" && !archive.IsTar(head[:n]) &&
		disk.IsImage(head[:n]) {
		if j.Digest != "" {
			if _, err := io.Copy(io.Discard, fetch.Verified(f, path, j.Digest)); err != nil {
				return "", err
			}
		}
		return j.fromDisk(ctx, f)
	}
	return j.fromStream(ctx, j.bars.Add(filepath.Base(path), info.Size()).Reader(f))
}

func (j *Job) fromDirectory(ctx context.Context, root *tree.Root) (string, error) {
	if !image.IsLayout(root) {
		return j.copy(ctx, disk.Piece{Point: "/", Root: root})
	}
	img, err := image.FromLayout(ctx, root, j.imageName, j.Platform)
	if err != nil {
		return "", err
	}
	return j.fromImage(ctx, img)
}

func (j *Job) copy(ctx context.Context, pieces ...disk.Piece) (string, error) {
	// The source may be /, which holds the copy itself.
	var data unix.Stat_t
	if err := unix.Stat(j.Env.Config.Datadir, &data); err != nil {
		return "", err
	}
	walker := tree.Walker{Skip: func(_ string, st *unix.Stat_t) bool {
		return st.Dev == data.Dev && st.Ino == data.Ino
	}}
	bar := j.bars.Add("copying", -1)
	return j.write(func(into *archive.Unpacker) error {
		for _, piece := range pieces {
			err := walker.Walk(ctx, piece.Root, "/", piece.Point, func(e *tree.Entry, content io.Reader) error {
				bar.Count(e.Size)
				return into.Add(e, content)
			})
			if err != nil {
				return err
			}
		}
		bar.Done()
		return nil
	})
}

func (j *Job) fromStream(ctx context.Context, r io.Reader) (string, error) {
	if j.Digest != "" {
		r, j.Meta.Digest = fetch.Verified(r, j.Meta.Source, j.Digest), j.Digest
	}
	stream := archive.Decompress(ctx, r)
	defer stream.Close()
	head, err := stream.Peek(archive.HeadSize)
	switch {
	case archive.IsTar(head):
		dir, err := j.write(func(into *archive.Unpacker) error { return into.Tar(ctx, stream) })
		if err != nil {
			return "", j.damaged(err)
		}
		return j.unwrap(ctx, dir)
	case disk.IsImage(head):
		spool, err := j.scratchFile()
		if err != nil {
			return "", err
		}
		defer spool.Close()
		end, err := tree.Spool(spool, 0, stream)
		if err == nil {
			err = spool.Truncate(end)
		}
		if err != nil {
			return "", j.damaged(err)
		}
		return j.fromDisk(ctx, spool)
	case isWebPage(head):
		return "", fault.Errorf("%s is an HTML page, not an archive", j.Meta.Source).
			Hint("it may be an error or login page; check the address that it came from")
	case err != nil && err != io.EOF:
		return "", j.damaged(err)
	case len(head) == 0:
		return "", fault.Errorf("%s is empty", j.Meta.Source).Hint("get it again from its source")
	}
	return "", fault.Errorf("%s is neither a tar archive nor a raw or qcow2 disk", j.Meta.Source).
		Hint("see what can be imported: sdme fs import --help")
}

// damaged adds context to a decoder's error. Other errors are returned unchanged.
func (j *Job) damaged(err error) error {
	if hint, _ := fault.Explain(err); hint != "" || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, unix.ENOSPC) || errors.As(err, new(*os.PathError)) {
		return err
	}
	return fault.Errorf("%s is damaged: %w", j.Meta.Source, err).Hint("get it again from its source")
}

func isWebPage(head []byte) bool {
	start := bytes.ToLower(bytes.TrimLeft(head[:min(len(head), 1024)], "\ufeff \t\r\n"))
	return bytes.HasPrefix(start, []byte("<")) &&
		(bytes.Contains(start, []byte("html")) || bytes.HasPrefix(start, []byte("<?xml")))
}

// scratchFile is a file with no name, which is gone when it is closed.
func (j *Job) scratchFile() (*os.File, error) {
	f, err := os.CreateTemp(j.Scratch, "disk")
	if err != nil {
		return nil, err
	}
	return f, os.Remove(f.Name())
}

// unwrap finds out what a tar contained: a root filesystem, possibly inside one directory, an exported
// app, an image, or a disk.
func (j *Job) unwrap(ctx context.Context, dir string) (string, error) {
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return "", err
	}
	defer root.Close()
	if image.IsLayout(root) {
		defer tree.RemoveAll(dir) //nolint:errcheck // this only shortens the sync, because Scratch is removed anyway
		return j.fromDirectory(ctx, root)
	}
	names, err := root.ReadDir("/")
	if err != nil || root.IsDir("/oci/apps") || slices.Contains(names, "usr") || slices.Contains(names, "etc") ||
		slices.Contains(names, "nix") {
		return dir, err
	}
	var folders, disks []string
	for _, name := range names {
		if st, err := root.Lstat(name); err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
			folders = append(folders, name)
		} else if ext := filepath.Ext(name); ext == ".raw" || ext == ".img" || ext == ".qcow2" {
			disks = append(disks, name)
		}
	}
	switch {
	case len(disks) == 1:
		f, err := root.OpenRegular(disks[0])
		if err != nil {
			return "", err
		}
		defer f.Close()
		defer tree.RemoveAll(dir) //nolint:errcheck // the same applies here
		return j.fromDisk(ctx, f)
	case slices.Contains(folders, "rootfs"): // as in Incus's images
		return filepath.Join(dir, "rootfs"), nil
	case len(folders) == 1 && len(dir) < 1024:
		return j.unwrap(ctx, filepath.Join(dir, folders[0]))
	}
	return dir, nil
}

func (j *Job) fromDisk(ctx context.Context, f *os.File) (string, error) {
	magic := make([]byte, 4)
	if _, err := f.ReadAt(magic, 0); err == nil && disk.IsQCOW2(magic) {
		raw, err := j.scratchFile()
		if err != nil {
			return "", err
		}
		defer raw.Close()
		if err := disk.Flatten(ctx, f, raw, j.bars); err != nil {
			return "", err
		}
		f = raw
	}
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return "", err
	}
	system, err := disk.Open(f, size)
	if err != nil {
		return "", err
	}
	defer system.Close()
	j.warnings = append(j.warnings, system.Warnings...)
	return j.copy(ctx, system.Pieces...)
}
