package tree

import (
	"bytes"
	"fmt"
	"io"
	"iter"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	blockSize = 4096
	// After each flushEvery bytes, writeback is started and free space is checked.
	flushEvery = 16 << 20
	// keepFree is the free space that a write leaves for the host, so that a decompression bomb cannot
	// fill its disk.
	keepFree = 256 << 20
)

// disk writes the content of files.
type disk struct {
	root      *Root
	buffer    []byte
	noReflink bool
	unflushed int64
	entries   int
	busy      atomic.Bool
	flushing  sync.WaitGroup
	// eager starts writeback along the way, for a tree that is synced at its end.
	eager bool
}

func (d *disk) wrote(n int) error {
	if d.unflushed += int64(n); d.unflushed < flushEvery {
		return nil
	}
	d.unflushed = 0
	if d.eager && d.busy.CompareAndSwap(false, true) {
		// A write error is reported only once for each descriptor, so this must not use the one that
		// the final sync uses.
		if own, err := d.root.Open("/", unix.O_RDONLY|unix.O_DIRECTORY); err == nil {
			d.flushing.Go(func() {
				_ = unix.Syncfs(int(own.Fd()))
				own.Close()
				d.busy.Store(false)
			})
		}
	}
	if !d.hasRoom(0) {
		return fmt.Errorf("stopped before the disk is full: %w", unix.ENOSPC)
	}
	return nil
}

// hasRoom reports whether writing some bytes would leave the host its reserve of blocks and inodes.
func (d *disk) hasRoom(bytes int64) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(int(d.root.dir.Fd()), &fs) != nil || fs.Blocks == 0 {
		return true
	}
	block := uint64(max(fs.Bsize, 1))
	return fs.Bavail >= uint64(bytes)/block+min(keepFree/block, fs.Blocks/50) &&
		fs.Ffree >= min(keepFree/blockSize, fs.Files/50)
}

// count checks for free space at intervals. Even an empty file uses an inode.
func (d *disk) count() error {
	if d.entries++; d.entries%128 == 0 && !d.hasRoom(0) {
		return fmt.Errorf("stopped before the disk is full: %w", unix.ENOSPC)
	}
	return nil
}

func (d *disk) fill(fd int, e *Entry, content io.Reader) error {
	if e.Size == 0 {
		return nil
	}
	if d.buffer == nil {
		d.buffer = make([]byte, 256<<10)
	}
	source, isFile := content.(*os.File)
	if !isFile && !e.Sparse && e.Size > flushEvery && !d.hasRoom(e.Size) {
		return fmt.Errorf("%s, with its %d bytes, would not fit: %w", e.Path, e.Size, unix.ENOSPC)
	} else if !isFile {
		n, err := d.stream(fd, 0, io.LimitReader(content, e.Size), e.Sparse)
		if err == nil && n < e.Size {
			return io.ErrUnexpectedEOF
		} else if err != nil || !e.Sparse {
			return err
		}
		return unix.Ftruncate(fd, e.Size)
	}
	if !d.noReflink {
		if d.noReflink = unix.IoctlFileClone(fd, int(source.Fd())) != nil; !d.noReflink {
			return nil
		}
	}
	for start, end := range Extents(source, e) {
		if err := d.copyRange(fd, source, start, end); err != nil {
			return err
		}
	}
	if e.Sparse {
		return unix.Ftruncate(fd, e.Size)
	}
	return nil
}

func (d *disk) copyRange(fd int, source *os.File, start, end int64) error {
	for start < end {
		from, to := start, start
		n, err := unix.CopyFileRange(int(source.Fd()), &from, fd, &to, int(min(end-start, flushEvery)), 0)
		if err != nil || n == 0 {
			// The kernel copies only within a filesystem.
			_, err := d.stream(fd, start, io.NewSectionReader(source, start, end-start), false)
			return err
		}
		if err := d.wrote(n); err != nil {
			return err
		}
		start += int64(n)
	}
	return nil
}

// stream writes from an offset on, and returns where that ended. If sparse, it
// skips blocks of zeros.
func (d *disk) stream(fd int, offset int64, content io.Reader, sparse bool) (int64, error) {
	for {
		n, failure := readFull(content, d.buffer)
		for data := d.buffer[:n]; len(data) > 0; {
			run, hole := len(data), false
			if sparse {
				run, hole = leadingRun(data)
			}
			if !hole {
				var err error
				if run, err = unix.Pwrite(fd, data[:run], offset); err != nil {
					return offset, err
				} else if err := d.wrote(run); err != nil {
					return offset, err
				}
			}
			data, offset = data[run:], offset+int64(run)
		}
		if failure == io.EOF {
			return offset, nil
		} else if failure != nil {
			return offset, failure
		}
	}
}

// readFull is like io.ReadFull, but distinguishes the end of the data from a reader's own
// ErrUnexpectedEOF.
func readFull(r io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var more int
		more, err = r.Read(buf[n:])
		n += more
	}
	return n, err
}

// leadingRun returns the length of the blocks at the start of data that are either all zero or all
// non-zero.
func leadingRun(data []byte) (n int, hole bool) {
	var zeros [blockSize]byte
	for n < len(data) {
		block := data[n:min(n+blockSize, len(data))]
		if empty := bytes.Equal(block, zeros[:len(block)]); n == 0 {
			hole = empty
		} else if empty != hole {
			break
		}
		n += len(block)
	}
	return n, hole
}

// Extents yields the start and end of each part of a file that is not a hole.
func Extents(f *os.File, e *Entry) iter.Seq2[int64, int64] {
	return func(yield func(start, end int64) bool) {
		for at := int64(0); at < e.Size; {
			start, end := at, e.Size
			if e.Sparse {
				if data, err := unix.Seek(int(f.Fd()), at, unix.SEEK_DATA); err == unix.ENXIO || data >= e.Size {
					return
				} else if hole, err2 := unix.Seek(int(f.Fd()), data, unix.SEEK_HOLE); err == nil && err2 == nil &&
					hole > data {
					start, end = data, min(hole, e.Size)
				}
			}
			if !yield(start, end) {
				return
			}
			at = end
		}
	}
}

// Spool writes a stream of unknown length into f, with holes for its zeros.
func Spool(f *os.File, offset int64, content io.Reader) (end int64, err error) {
	d := disk{root: &Root{f}, buffer: make([]byte, 1<<20)}
	end, err = d.stream(int(f.Fd()), offset, content, true)
	if errno, bare := err.(unix.Errno); bare { //nolint:errorlint // a wrapped error has its path already
		err = pathError("write", f.Name(), errno)
	}
	return end, err
}
