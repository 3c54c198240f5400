package history

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"
	"io"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// digest covers all of a file but its times and its links. undo compares digests and not ctimes,
// because undoing a later apply gives a file back its content, but not its ctime.
type digest [16]byte

const blockSize = 4096

// digester collects the digests of paths on the host.
type digester struct {
	host   *tree.Root
	found  map[string]digest
	buffer []byte
}

func newDigester(host *tree.Root) *digester {
	return &digester{host: host, found: map[string]digest{}, buffer: make([]byte, 32*blockSize)}
}

// add reads a path, and all below it, and notes them as if they were at another path. A path
// that does not exist, or that is behind a symlink, adds nothing.
func (d *digester) add(ctx context.Context, at, as string) error {
	dir, err := d.host.OpenExact(path.Dir(at), unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil //nolint:nilerr // as the comment says
	}
	defer dir.Close()
	err = tree.Walker{}.Walk(ctx, tree.NewRoot(dir), path.Base(at), as, func(e *tree.Entry, content io.Reader) error {
		sum := sha256.New()
		fmt.Fprintf(sum, "%o %d %d %d %d %q %q", e.Mode, e.UID, e.GID, e.Size, e.Device, e.Target, e.Xattrs)
		if f, isFile := content.(*os.File); isFile {
			if err := d.hashContent(sum, f, e); err != nil {
				return err
			}
		}
		d.found[e.Path] = digest(sum.Sum(nil))
		return nil
	})
	if tree.Absent(err) {
		return nil
	}
	return err
}

// hashContent skips blocks of zeros, so that holes cost no time and make no difference.
func (d *digester) hashContent(sum hash.Hash, f *os.File, e *tree.Entry) error {
	var zeros [blockSize]byte
	var at int64
	for start, end := range tree.Extents(f, e) {
		for at = max(at, start-start%blockSize); at < end; {
			n, err := f.ReadAt(d.buffer[:min(int64(len(d.buffer)), e.Size-at)], at)
			if n == 0 && err == io.EOF {
				return nil // it is shrinking
			} else if err != nil && err != io.EOF {
				return err
			}
			for block := range slices.Chunk(d.buffer[:n], blockSize) {
				if !bytes.Equal(block, zeros[:len(block)]) {
					sum.Write(binary.BigEndian.AppendUint64(nil, uint64(at)))
					sum.Write(block)
				}
				at += int64(len(block))
			}
		}
	}
	return nil
}
