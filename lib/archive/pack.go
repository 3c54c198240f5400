package archive

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Packer writes entries as a POSIX tar that GNU tar reads in full.
type Packer struct {
	// Dense writes holes as zeros, for readers that do not support sparse files.
	Dense bool

	out     *renamer
	archive *tar.Writer
	buffer  []byte
}

// NewPacker starts an archive.
func NewPacker(w io.Writer) *Packer {
	out := &renamer{Writer: w}
	return &Packer{out: out, archive: tar.NewWriter(out), buffer: make([]byte, 256<<10)}
}

// Close writes the end-of-archive marker.
func (p *Packer) Close() error { return p.archive.Close() }

// Add is the tree.Sink that writes. Sockets, which tar has no type for, are left out.
func (p *Packer) Add(e *tree.Entry, content io.Reader) error {
	h := &tar.Header{
		Format: tar.FormatPAX, Name: "." + e.Path, Mode: int64(e.Mode & 0o7777), Uid: e.UID, Gid: e.GID,
		ModTime:  e.Mtime,
		Linkname: e.Target, Devmajor: int64(unix.Major(e.Device)), Devminor: int64(unix.Minor(e.Device)),
		PAXRecords: map[string]string{},
		Typeflag: map[uint32]byte{
			unix.S_IFREG: tar.TypeReg, unix.S_IFDIR: tar.TypeDir, unix.S_IFLNK: tar.TypeSymlink,
			unix.S_IFCHR: tar.TypeChar, unix.S_IFBLK: tar.TypeBlock, unix.S_IFIFO: tar.TypeFifo,
		}[e.Type()],
	}
	for name, value := range e.Xattrs {
		h.PAXRecords[xattrPrefix+strings.NewReplacer("%", "%25", "=", "%3D").Replace(name)] = value
	}
	file, isFile := content.(*os.File)
	switch {
	case h.Typeflag == 0:
		return nil
	case e.LinkTo != "":
		h.Typeflag, h.Linkname = tar.TypeLink, "."+e.LinkTo
	case e.IsDir():
		h.Name = strings.TrimSuffix(h.Name, "/") + "/"
	case e.Sparse && isFile && !p.Dense:
		return p.addSparse(h, e, file)
	default:
		h.Size = e.Size
	}
	if err := p.archive.WriteHeader(h); err != nil {
		return fmt.Errorf("%s: %w", e.Path, err)
	}
	return p.copy(content, h.Size)
}

// copy writes exactly n bytes. A file that shrinks meanwhile is filled up with zeros.
func (p *Packer) copy(content io.Reader, n int64) error {
	if n == 0 {
		return nil
	}
	_, err := io.CopyBuffer(p.archive, io.LimitReader(io.MultiReader(content, zeros{}), n), p.buffer)
	return err
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// Package tar drops the records of GNU's sparse format 1.0. So they are given to
// it under a name of the same length, and renamed on their way out.
const sparseKey, disguisedKey = "GNU.sparse.", "SDM.sparse."

type renamer struct {
	io.Writer
	active bool
}

func (r *renamer) Write(p []byte) (int, error) {
	if r.active {
		p = bytes.ReplaceAll(p, []byte(" "+disguisedKey), []byte(" "+sparseKey))
	}
	return r.Writer.Write(p)
}

// addSparse stores a map of the file's extents, and then only those.
func (p *Packer) addSparse(h *tar.Header, e *tree.Entry, file *os.File) error {
	var extents [][2]int64
	for start, end := range tree.Extents(file, e) {
		extents = append(extents, [2]int64{start, end - start})
		h.Size += end - start
	}
	extents = append(extents, [2]int64{e.Size, 0})
	index := fmt.Appendf(nil, "%d\n", len(extents))
	for _, extent := range extents {
		index = fmt.Appendf(index, "%d\n%d\n", extent[0], extent[1])
	}
	index = append(index, make([]byte, -len(index)&(blockSize-1))...)
	for key, value := range map[string]string{"major": "1", "minor": "0", "name": h.Name,
		"realsize": strconv.FormatInt(e.Size, 10)} {
		h.PAXRecords[disguisedKey+key] = value
	}
	h.Name, h.Size = path.Join("GNUSparseFile.0", fmt.Sprintf("%.40x", path.Base(e.Path))), h.Size+int64(len(index))
	p.out.active = true
	err := p.archive.WriteHeader(h)
	if p.out.active = false; err == nil {
		_, err = p.archive.Write(index)
	}
	for _, extent := range extents {
		if err == nil {
			err = p.copy(io.NewSectionReader(file, extent[0], extent[1]), extent[1])
		}
	}
	return err
}
