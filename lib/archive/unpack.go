package archive

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/tree"
)

const (
	blockSize   = 512
	xattrPrefix = "SCHILY.xattr."
	whiteout    = ".wh."
	opaque      = ".wh..wh..opq"
	// MaxEntries is about fifty times the number of files in the largest distributions.
	MaxEntries = 50_000_000
	// maxName also bounds the nesting. It is eight times what most programs can open.
	maxName = 32 << 10
)

// IsTar reports whether a file starts with a tar header.
func IsTar(head []byte) bool {
	// In a partition table the checksum field is empty. That would be a valid checksum if the table's
	// signed bytes happened to add up to zero.
	const checksumAt, checksumSize = 148, 8
	if len(head) < blockSize || !bytes.ContainsAny(head[checksumAt:][:checksumSize], "1234567") {
		return false
	}
	// The oldest format has no magic number, so the header's checksum decides.
	_, err := tar.NewReader(bytes.NewReader(head[:blockSize])).Next()
	return !errors.Is(err, tar.ErrHeader)
}

// Unpacker writes tar files into one tree.
type Unpacker struct {
	*tree.Writer
	root   *tree.Root
	layers int
	acls   []textACL
}

// NewUnpacker starts to write under root.
func NewUnpacker(root *tree.Root) *Unpacker {
	return &Unpacker{Writer: tree.NewWriter(root), root: root}
}

// Tar unpacks a plain archive, and reads its stream to the end, where the checksums are.
func (u *Unpacker) Tar(ctx context.Context, stream io.Reader) error {
	return u.unpack(ctx, stream, false)
}

// Layer unpacks the next layer of an OCI image.
func (u *Unpacker) Layer(ctx context.Context, stream io.Reader) error {
	if u.layers++; u.layers > 1 {
		u.NextLayer()
	}
	return u.unpack(ctx, stream, true)
}

// counter counts the bytes read, which shows whether an archive had its end-of-archive marker.
type counter struct {
	io.Reader
	n int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.n += int64(n)
	return n, err
}

func (u *Unpacker) unpack(ctx context.Context, stream io.Reader, layer bool) error {
	counted := &counter{Reader: stream}
	archive := tar.NewReader(counted)
	for range MaxEntries {
		before := counted.n
		header, err := archive.Next()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		// Some builders omit the end-of-archive marker from a layer. Its digest shows that it is
		// complete.
		case err == io.EOF && !layer && counted.n-before < blockSize:
			return io.ErrUnexpectedEOF
		case err == io.EOF:
			_, err := io.Copy(io.Discard, stream)
			return err
		case err != nil && !errors.Is(err, tar.ErrInsecurePath):
			return err
		}
		if len(header.Name) > maxName {
			return fault.Errorf("the archive has a name of more than %d bytes", maxName).
				Hint("no real tree has one, so do not trust its source")
		}
		dir, base := path.Split(path.Clean("/" + header.Name))
		switch hidden, isWhiteout := strings.CutPrefix(base, whiteout); {
		case !layer || !isWhiteout && !strings.Contains(dir, "/"+whiteout):
			err = u.add(header, archive)
		case base == opaque:
			err = u.HideBelow(dir)
		case isWhiteout && hidden != "" && hidden != "." && hidden != "..":
			err = u.Hide(dir + hidden)
		}
		if err != nil {
			return err
		}
	}
	return fmt.Errorf("the archive has more than %d entries", MaxEntries)
}

func (u *Unpacker) add(h *tar.Header, content io.Reader) error {
	e := &tree.Entry{Path: h.Name, Mode: uint32(h.Mode & 0o7777), UID: h.Uid, GID: h.Gid, Mtime: h.ModTime}
	// An ID that wraps around could make root the owner of a setuid program.
	if h.Uid < 0 || h.Gid < 0 || int64(max(h.Uid, h.Gid)) >= math.MaxUint32 {
		return fmt.Errorf("%s has the impossible owner %d:%d", h.Name, h.Uid, h.Gid)
	}
	switch h.Typeflag {
	case tar.TypeReg, tar.TypeCont, tar.TypeGNUSparse:
		e.Mode, e.Size, e.Sparse = e.Mode|unix.S_IFREG, h.Size, h.Typeflag == tar.TypeGNUSparse
	case tar.TypeLink:
		e.Mode, e.LinkTo = e.Mode|unix.S_IFREG, "/"+h.Linkname
	case tar.TypeSymlink:
		e.Mode, e.Target = e.Mode|unix.S_IFLNK, h.Linkname
	case tar.TypeDir, 'D': // the second is a directory in GNU's incremental archives
		e.Mode |= unix.S_IFDIR
	case tar.TypeChar:
		e.Mode |= unix.S_IFCHR
	case tar.TypeBlock:
		e.Mode |= unix.S_IFBLK
	case tar.TypeFifo:
		e.Mode |= unix.S_IFIFO
	case tar.TypeXGlobalHeader, 'V':
		return nil
	default:
		return fmt.Errorf("%s is of the unknown tar type %q", h.Name, h.Typeflag)
	}
	e.Device = unix.Mkdev(uint32(h.Devmajor), uint32(h.Devminor))
	for key, value := range h.PAXRecords {
		if name, ok := strings.CutPrefix(key, xattrPrefix); ok {
			if e.Xattrs == nil {
				e.Xattrs = map[string]string{}
			}
			e.Xattrs[strings.NewReplacer("%3D", "=", "%25", "%").Replace(name)] = value
		} else if strings.HasPrefix(key, "GNU.sparse.") {
			e.Sparse = true
		}
	}
	u.noteACLs(h, e)
	return u.Add(e, content)
}

// Finish completes the tree.
func (u *Unpacker) Finish() error {
	if err := u.Writer.Finish(); err != nil {
		return err
	}
	return u.applyACLs()
}

// Fill calls fill to unpack into an empty directory, with writeback running meanwhile.
func Fill(dir string, fill func(*Unpacker) error) (*Unpacker, error) {
	if err := os.Chmod(dir, 0o755); err != nil {
		return nil, err
	}
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	into := NewUnpacker(root)
	defer into.Close()
	into.StartWriteback()
	if err := fill(into); err != nil {
		return nil, err
	}
	return into, into.Finish()
}
