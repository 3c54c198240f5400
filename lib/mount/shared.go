package mount

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// SharedLoop returns the single loop device that is attached to a file, and attaches one if there is
// none. All mounts of one device share one filesystem. A second device would cache a read-only image
// twice, and would corrupt a writable one.
func SharedLoop(path string, writable bool) (*os.File, error) {
	flags := os.O_RDONLY
	if writable {
		flags = os.O_RDWR
	}
	file, err := os.OpenFile(path, flags, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &st); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		// The device keeps this open file, and with it the lock, for as long as it lasts.
		if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
			return Image{File: file, Writable: writable}.Loop()
		}
		bound, _ := filepath.Glob("/sys/block/loop*/loop")
		for _, dir := range bound {
			index, _ := strconv.Atoi(strings.TrimPrefix(filepath.Base(filepath.Dir(dir)), "loop"))
			if loop, err := openLoop(index, os.O_RDONLY); err == nil {
				if info, err := unix.IoctlLoopGetStatus64(int(loop.Fd())); err == nil && info.Inode == st.Ino &&
					info.Device == st.Dev {
					return loop, nil
				}
				loop.Close()
			}
		}
	}
	return nil, fmt.Errorf("%s is locked by something that is not one of this machine's loop devices", path)
}

// File returns a detached mount of the squashfs or ext4 image in a file. Unlike Image.Open, it allows
// programs and devices.
func File(path string, writable bool) (*os.File, error) {
	loop, err := SharedLoop(path, writable)
	if err != nil {
		return nil, err
	}
	defer loop.Close()
	img, options := Image{Type: "squashfs"}, [][2]string(nil)
	if writable {
		// These options keep the file as sparse as its content allows.
		img, options = Image{Type: "ext4", Writable: true}, [][2]string{{"noinit_itable"}, {"discard"}}
	}
	detached, err := img.mount(loop, 0, options)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return detached, nil
}
