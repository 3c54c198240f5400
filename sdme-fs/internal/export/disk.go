package export

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/size"
	"sdme/lib/tree"
)

// Disk describes the size and layout of a raw image.
type Disk struct {
	Filesystem string
	// If Size is zero, the image is 1.5 times the size of the content, plus FreeSpace.
	Size, FreeSpace size.Bytes
	// VM, if set, puts the filesystem in a partition.
	VM *VM
}

const block = 4096

func (d Disk) sizeFor(content size.Bytes) size.Bytes {
	return (cmp.Or(d.Size, max(256*size.MiB, content*3/2+d.FreeSpace)) + block - 1) / block * block
}

// measure adds up the blocks and the inodes that the files will take.
func (s *Subject) measure(ctx context.Context) (content size.Bytes, files int64, err error) {
	walker := s.walker
	walker.Shallow = true
	skip := walker.Skip
	walker.Skip = func(path string, st *unix.Stat_t) bool {
		if skip != nil && skip(path, st) {
			return true
		}
		taken := st.Size
		if st.Mode&unix.S_IFMT == unix.S_IFREG {
			taken = min(st.Size, max(st.Blocks*512, 0)) / int64(max(st.Nlink, 1))
		}
		content, files = content+size.Bytes((taken+block-1)/block*block), files+1
		return false
	}
	err = walker.Walk(ctx, s.Root, "/", "/", tree.Discard)
	return content, files, err
}

func (s *Subject) writeDisk(ctx context.Context, file *os.File, d Disk) error {
	content, files, err := s.measure(ctx)
	if err != nil {
		return err
	}
	total := d.sizeFor(content)
	tooSmall := fault.Errorf("%s of files do not fit an image of %s", content.Human(), total.Human()).
		Hint("give a larger --size or --free-space")
	if content > total {
		return tooSmall
	}
	img := mount.Image{File: file, Type: d.Filesystem, Writable: true}
	if d.VM != nil {
		total = (total + size.MiB - 1) / size.MiB * size.MiB
		img.Offset, img.Size, err = int64(rootOffset), int64(total), d.VM.partition(ctx, file, total)
	} else {
		err = file.Truncate(int64(total))
	}
	if err != nil {
		return err
	}
	loop, err := img.Loop()
	if err != nil {
		return err
	}
	defer loop.Close()
	if err := format(ctx, loop, d.Filesystem, max(2*files, int64(total/(16*size.KiB)))); err != nil {
		return err
	}
	root, err := img.Open(loop)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := root.RemoveAll("/lost+found"); err != nil {
		return err
	}
	_, err = s.CopyTo(ctx, root.Path())
	var fs unix.Statfs_t
	if errors.Is(err, unix.ENOSPC) && unix.Fstatfs(int(file.Fd()), &fs) == nil && fs.Bavail > 1024 {
		return tooSmall // the image is full, and not the host's disk
	} else if err != nil {
		return err
	}
	return root.Sync()
}

func format(ctx context.Context, device *os.File, filesystem string, inodes int64) error {
	if filesystem != "ext4" {
		return host.RunOn(ctx, device, "mkfs.btrfs", "btrfs-progs", "-q")
	}
	// Smaller inodes have no room for nanoseconds.
	return host.RunOn(ctx, device, "mkfs.ext4", "e2fsprogs", "-qF", "-b", strconv.Itoa(block), "-I", "256", "-N",
		strconv.FormatInt(inodes, 10))
}
