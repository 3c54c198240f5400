// Package mount creates, lists and removes mounts.
package mount

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Overlay is one overlayfs mount. Its directories are descriptors, so that no path
// needs escaping in a mount option.
type Overlay struct {
	Lower, Upper, Work *os.File
	// Volatile skips every sync, for data that is thrown away anyway.
	Volatile bool
	ReadOnly bool
}

// Mount puts the overlay on an open directory.
func (o Overlay) Mount(target *os.File) error {
	// Kernels differ in these defaults. With index, xino or metacopy on, an upper
	// layer is tied to lower inodes, which a package upgrade on the host replaces.
	// Without redirect_dir, a lower directory cannot be renamed.
	options := fmt.Sprintf(
		"lowerdir=%s,upperdir=%s,workdir=%s,index=off,metacopy=off,xino=off,nfs_export=off,redirect_dir=on",
		tree.FDPath(o.Lower), tree.FDPath(o.Upper), tree.FDPath(o.Work))
	if o.Volatile {
		options += ",volatile"
	}
	var flags uintptr
	if o.ReadOnly {
		flags = unix.MS_RDONLY
	}
	return os.NewSyscallError("mount overlayfs", unix.Mount("overlay", tree.FDPath(target), "overlay", flags, options))
}

// UnfitForUpper names the filesystem at path if overlayfs cannot write to it.
func UnfitForUpper(path string) (string, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(path, &fs); err != nil {
		return "", &os.PathError{Op: "statfs", Path: path, Err: err}
	}
	return map[uint32]string{
		unix.OVERLAYFS_SUPER_MAGIC: "overlayfs",
		unix.NFS_SUPER_MAGIC:       "NFS",
		unix.CIFS_SUPER_MAGIC:      "CIFS",
		unix.SMB2_SUPER_MAGIC:      "SMB",
		unix.V9FS_MAGIC:            "9p",
		unix.MSDOS_SUPER_MAGIC:     "FAT",
		unix.EXFAT_SUPER_MAGIC:     "exFAT",
		unix.ECRYPTFS_SUPER_MAGIC:  "eCryptfs",
		unix.FUSE_SUPER_MAGIC:      "FUSE",
	}[uint32(fs.Type)], nil
}
