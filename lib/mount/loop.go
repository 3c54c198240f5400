package mount

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Image is a filesystem within a file.
type Image struct {
	File *os.File
	// Size may be 0, for all that follows Offset.
	Offset, Size int64
	Type         string
	Writable     bool
}

// device opens a device by its number. /dev may lack the node, inside a container or for a loop device
// that was just created.
func device(kind uint32, number uint64, flags int) (*os.File, error) {
	scratch, err := Tmpfs()
	if err != nil {
		return nil, err
	}
	defer scratch.Close()
	dir := int(scratch.Fd())
	if err := unix.Mknodat(dir, "device", kind|0o600, int(number)); err != nil {
		return nil, err
	}
	fd, err := unix.Openat(dir, "device", flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "loop"), nil
}

func openLoop(index, flags int) (*os.File, error) {
	// If minor numbers are reserved for partitions, a device's minor number is not its index.
	major, minor := uint32(7), uint32(index)
	if number, err := os.ReadFile(fmt.Sprintf("/sys/block/loop%d/dev", index)); err == nil {
		_, _ = fmt.Sscanf(string(number), "%d:%d", &major, &minor)
	}
	return device(unix.S_IFBLK, unix.Mkdev(major, minor), flags)
}

// Loop attaches the image to a loop device, which is detached once it is closed and no longer mounted.
func (img Image) Loop() (*os.File, error) {
	control, err := device(unix.S_IFCHR, unix.Mkdev(10, 237), os.O_RDWR)
	if err != nil {
		return nil, fmt.Errorf("this machine gives no access to loop devices: %w", err)
	}
	defer control.Close()
	setup, flags := unix.LoopConfig{Fd: uint32(img.File.Fd())}, os.O_RDWR
	setup.Info = unix.LoopInfo64{
		Offset: uint64(img.Offset), Sizelimit: uint64(img.Size), Flags: unix.LO_FLAGS_AUTOCLEAR,
	}
	if !img.Writable {
		setup.Info.Flags, flags = setup.Info.Flags|unix.LO_FLAGS_READ_ONLY, os.O_RDONLY
	}
	for attempt := 0; ; attempt++ {
		index, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, os.NewSyscallError("find a free loop device", err)
		}
		loop, err := openLoop(index, flags)
		if err == nil {
			if err = unix.IoctlLoopConfigure(int(loop.Fd()), &setup); err == nil {
				return loop, nil
			}
			loop.Close()
		}
		if err != unix.EBUSY && err != unix.ENXIO || attempt > 1000 { // another process was faster
			return nil, os.NewSyscallError("set up a loop device", err)
		}
	}
}

// Open mounts a loop device of the image where no other process can see it. The mount lasts until the
// root is closed. Each option is a key and its value, which is empty for a flag.
func (img Image) Open(loop *os.File, options ...[2]string) (*tree.Root, error) {
	detached, err := img.mount(loop, unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC, options)
	if err != nil {
		return nil, err
	}
	defer detached.Close()
	return tree.OpenRoot(tree.FDPath(detached))
}

func (img Image) mount(loop *os.File, attributes int, options [][2]string) (*os.File, error) {
	fs, err := unix.Fsopen(img.Type, unix.FSOPEN_CLOEXEC)
	if err == unix.ENODEV {
		return nil, fmt.Errorf("this kernel cannot read %s", img.Type)
	} else if err != nil {
		return nil, os.NewSyscallError("fsopen", err)
	}
	defer unix.Close(fs)
	options = append(options, [2]string{"source", tree.FDPath(loop)})
	if !img.Writable {
		options = append(options, [2]string{"ro"})
	}
	for _, option := range options {
		if err == nil && option[1] == "" {
			err = unix.FsconfigSetFlag(fs, option[0])
		} else if err == nil {
			err = unix.FsconfigSetString(fs, option[0], option[1])
		}
	}
	if err == nil {
		err = unix.FsconfigCreate(fs)
	}
	if err != nil {
		return nil, os.NewSyscallError("mount "+img.Type, err)
	}
	handle, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, attributes)
	if err != nil {
		return nil, os.NewSyscallError("fsmount", err)
	}
	return os.NewFile(uintptr(handle), img.Type), nil
}
