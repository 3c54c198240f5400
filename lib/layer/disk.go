package layer

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/size"
	"sdme/lib/tree"
)

const diskFile, diskBlock = "disk.img", 4096

// WritableNames lists the names in a container's directory under which its upper layers can be.
var WritableNames = []string{diskFile, "upper", "work", "submounts", "apps"}

// CreateDisk creates the image of a capped disk in dir, and passes its top directory to fill. It
// returns the image's path.
func (s Stack) CreateDisk(ctx context.Context, dir string, fill func(top string) error) (string, error) {
	file, err := os.OpenFile(filepath.Join(dir, diskFile), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	if err := errors.Join(host.MakeDisk(ctx, file, int64(s.Spec.Disk)), file.Close()); err != nil {
		return "", err
	}
	disk, err := mount.File(file.Name(), true)
	if err != nil {
		return "", err
	}
	defer disk.Close()
	return file.Name(), fill(tree.FDPath(disk))
}

// DiskPath is the image of the container's capped disk.
func (s Stack) DiskPath() string { return filepath.Join(s.Dir(), diskFile) }

// writableDir returns the directory that holds the upper layers.
func (s Stack) writableDir() string {
	if s.Snapshot != "" {
		return filepath.Join(s.SnapshotsDir(), s.Snapshot)
	}
	if s.Spec.Disk == 0 {
		return s.Dir()
	}
	return s.at(s.DiskPath())
}

// DiskSizes returns the size of the disk's filesystem, and how much of it was used when it was last
// unmounted.
func (s Stack) DiskSizes() (total, used size.Bytes, err error) {
	file, err := os.Open(s.DiskPath())
	if err != nil {
		return 0, 0, err
	}
	defer file.Close()
	superblock := make([]byte, 1024)
	if _, err := file.ReadAt(superblock, 1024); err != nil {
		return 0, 0, fmt.Errorf("%s: %w", file.Name(), err)
	}
	blocks := func(offset int) size.Bytes {
		return size.Bytes(binary.LittleEndian.Uint32(superblock[offset:])) * diskBlock
	}
	const count, free, overhead = 0x4, 0xc, 0x248
	return blocks(count), max(0, blocks(count)-blocks(free)-blocks(overhead)), nil
}

// FitDisk grows the disk image to the size in the Spec.
func (s Stack) FitDisk(ctx context.Context, notes datadir.Notes) error {
	const slack = 8 * size.MiB // ext4 leaves out a last group that is too small
	if s.Spec.Disk == 0 {
		return nil
	}
	total, _, err := s.DiskSizes()
	if err != nil || total+slack > s.Spec.Disk {
		return err
	}
	file, err := os.OpenFile(s.DiskPath(), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Truncate(int64(s.Spec.Disk)); err != nil {
		return err
	}
	// No loop device is attached to it, and none can be while this lock is held.
	if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
		return host.GrowDisk(context.WithoutCancel(ctx), file)
	}
	if err := s.growMounted(); err != nil {
		notes.Warnf("the disk of %q cannot grow while it is in use (%v), so it does at the next start", s.Spec.Name,
			err)
	}
	return nil
}

func (s Stack) growMounted() error {
	const ext4Resize = 0x40086610
	loop, err := mount.SharedLoop(s.DiskPath(), true)
	if err != nil {
		return err
	}
	defer loop.Close()
	if err := unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_SET_CAPACITY, 0); err != nil {
		return err
	}
	top, err := os.Open(s.writableDir() + "/.")
	if err != nil {
		return err
	}
	defer top.Close()
	blocks := uint64(s.Spec.Disk / diskBlock)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, top.Fd(), ext4Resize, uintptr(unsafe.Pointer(&blocks))); errno != 0 {
		return errno
	}
	return nil
}
