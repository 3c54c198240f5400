package container

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/size"
	"sdme/lib/tree"
)

const (
	diskFile  = "disk.img"
	diskBlock = 4096
	minDisk   = 32 * size.MiB
)

func (c *Container) diskPath() string { return filepath.Join(c.Dir(), diskFile) }

// writableDir holds the upper layers.
func (c *Container) writableDir() string {
	if c.Disk == 0 {
		return c.Dir()
	}
	return c.at(c.diskPath())
}

// seedDisk makes the image in dir, and the layers in it.
func (c *Container) seedDisk(ctx context.Context, dir string, private []string) ([]string, error) {
	file, err := os.OpenFile(filepath.Join(dir, diskFile), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(host.MakeDisk(ctx, file, int64(c.Disk)), file.Close()); err != nil {
		return nil, err
	}
	disk, err := mount.File(file.Name(), true)
	if err != nil {
		return nil, err
	}
	defer disk.Close()
	_, err = c.seed(tree.FDPath(disk), private)
	return []string{file.Name()}, err
}

// diskSizes reads how large the image's filesystem is, and how much it held when it was last unmounted.
func (c *Container) diskSizes() (total, used size.Bytes, err error) {
	file, err := os.Open(c.diskPath())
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

// DiskUsed is how much is on the container's capped disk, or nil if it has none.
func (c *Container) DiskUsed(ctx context.Context) *int64 {
	if c.Disk == 0 {
		return nil
	}
	if root := c.openMounted(ctx); root != nil {
		defer root.Close()
		if fs := new(unix.Statfs_t); unix.Statfs(root.Path(), fs) == nil {
			return new(int64(fs.Blocks-fs.Bfree) * diskBlock)
		}
	}
	if _, used, err := c.diskSizes(); err == nil {
		return new(int64(used))
	}
	return nil
}

// GrowDisk raises the cap, at once if the kernel lets it.
func (c *Container) GrowDisk(ctx context.Context, to size.Bytes) error {
	switch {
	case c.Unreadable != nil:
		return c.Damage()
	case c.Disk == 0:
		return fault.Errorf("%q has no disk of its own to grow", c.Name).Hint("that is chosen when it is made: sdme create --disk SIZE")
	case to < c.Disk:
		return fault.Errorf("the disk of %q has %s, and cannot shrink", c.Name, c.Disk).Hint("commit it, and make a new container from that")
	}
	if err := (&Limits{Disk: to}).check(); err != nil {
		return fault.Usagef("%w", err)
	}
	if err := c.Update(ctx, func(s *Spec) { s.Disk = max(s.Disk, to) }); err != nil {
		return err
	}
	return c.fitDisk(ctx)
}

// fitDisk gives the image the size that the state says.
func (c *Container) fitDisk(ctx context.Context) error {
	const slack = 8 * size.MiB // ext4 leaves out a last group that is too small
	if c.Disk == 0 {
		return nil
	}
	total, _, err := c.diskSizes()
	if err != nil || total+slack > c.Disk {
		return err
	}
	file, err := os.OpenFile(c.diskPath(), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Truncate(int64(c.Disk)); err != nil {
		return err
	}
	if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil { // no loop device has it, or can get it now
		return host.GrowDisk(context.WithoutCancel(ctx), file)
	}
	if err := c.growMounted(); err != nil {
		c.store.Notes.Warnf("the disk of %q cannot grow while it is in use (%v), so it does at the next start", c.Name, err)
	}
	return nil
}

func (c *Container) growMounted() error {
	const ext4Resize = 0x40086610
	loop, err := mount.SharedLoop(c.diskPath(), true)
	if err != nil {
		return err
	}
	defer loop.Close()
	if err := unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_SET_CAPACITY, 0); err != nil {
		return err
	}
	top, err := os.Open(c.writableDir() + "/.")
	if err != nil {
		return err
	}
	defer top.Close()
	blocks := uint64(c.Disk / diskBlock)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, top.Fd(), ext4Resize, uintptr(unsafe.Pointer(&blocks))); errno != 0 {
		return errno
	}
	return nil
}
