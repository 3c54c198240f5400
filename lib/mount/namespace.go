package mount

import (
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// OnOwnThread runs fn on a thread that ends with it, so that fn may change the
// thread's namespaces, root or credentials. Processes that fn starts inherit
// them; goroutines do not.
func OnOwnThread(fn func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() {
			// The main thread cannot end, and /proc/self describes it. While it is
			// held here, the next goroutine has to run on another.
			defer runtime.UnlockOSThread()
			done <- OnOwnThread(fn)
			return
		}
		done <- fn()
	}()
	return <-done
}

// Privately runs fn in a mount namespace of its own, so that what it mounts is
// seen by nothing else and cannot outlive a crash.
func Privately(fn func() error) error {
	return OnOwnThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return os.NewSyscallError("make a mount namespace", err)
		}
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
			return os.NewSyscallError("isolate the mount namespace", err)
		}
		return fn()
	})
}

// InNamespaces runs fn after joining namespaces, given as /proc/PID/ns files.
func InNamespaces(files []string, fn func() error) error {
	var namespaces []*os.File
	for _, file := range files {
		ns, err := os.Open(file)
		if err != nil {
			return err
		}
		defer ns.Close()
		namespaces = append(namespaces, ns)
	}
	return OnOwnThread(func() error {
		// Threads share their root and working directory, and setns refuses a mount namespace while
		// they do.
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		for _, ns := range namespaces {
			if err := unix.Setns(int(ns.Fd()), 0); err != nil {
				return &os.PathError{Op: "join", Path: ns.Name(), Err: err}
			}
		}
		return fn()
	})
}

// Clone returns a detached copy of the mounts on and below path. They last as
// long as the descriptor, unless it is attached.
func Clone(path string) (*os.File, error) { return clone(path, unix.AT_RECURSIVE) }

// CloneOne is like Clone, but leaves out the mounts below path. That is what an overlay sees of a
// lower directory.
func CloneOne(path string) (*os.File, error) { return clone(path, 0) }

func clone(path string, flags uint) (*os.File, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|flags)
	if err != nil {
		return nil, &os.PathError{Op: "clone the mount of", Path: path, Err: err}
	}
	clone := os.NewFile(uintptr(fd), path)
	// If the copy stayed shared, unmounting it would also unmount the originals.
	if err := unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE,
		&unix.MountAttr{Propagation: unix.MS_PRIVATE}); err != nil {
		clone.Close()
		return nil, &os.PathError{Op: "isolate the mount of", Path: path, Err: err}
	}
	return clone, nil
}

// Attach mounts a detached clone on a trusted path.
func Attach(clone *os.File, path string) error {
	if err := unix.MoveMount(int(clone.Fd()), "", unix.AT_FDCWD, path, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return &os.PathError{Op: "mount on", Path: path, Err: err}
	}
	return nil
}

// AttachTo mounts a detached clone on an open file or directory.
func AttachTo(clone, target *os.File) error {
	if err := unix.MoveMount(int(clone.Fd()), "", int(target.Fd()), "",
		unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH); err != nil {
		return &os.PathError{Op: "mount on", Path: target.Name(), Err: err}
	}
	return nil
}

// Pivot makes a mount point this thread's root, and drops the mounts that are outside it.
func Pivot(dir string) error {
	if err := os.Chdir(dir); err != nil {
		return err
	}
	if err := unix.PivotRoot(".", "."); err != nil {
		return os.NewSyscallError("pivot_root", err)
	}
	if err := os.NewSyscallError("detach the old root", unix.Unmount(".", unix.MNT_DETACH)); err != nil {
		return err
	}
	return os.Chdir("/")
}

// Tmpfs returns a new, empty tmpfs that is attached nowhere. It lasts until it is closed.
func Tmpfs() (*os.File, error) { return TmpfsWith() }

// TmpfsWith is like Tmpfs, with mount options as pairs of a key and a value.
func TmpfsWith(options ...[2]string) (*os.File, error) {
	fs, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fs)
	for _, option := range options {
		if err := unix.FsconfigSetString(fs, option[0], option[1]); err != nil {
			return nil, os.NewSyscallError("set "+option[0]+" on a tmpfs", err)
		}
	}
	if err := unix.FsconfigCreate(fs); err != nil {
		return nil, err
	}
	dir, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(dir), "tmpfs"), nil
}
