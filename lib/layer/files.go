package layer

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"sdme/lib/datadir"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// Files mounts packed root filesystems and capped disks when a path inside one is first needed.
// No other process can see those mounts, and they end with this one. The zero value is ready to use.
type Files struct {
	mounting sync.Mutex
	mounted  map[mountKey]*os.File
}

// IsImageFile reports whether a layer is a file that has to be mounted, and not a directory.
func IsImageFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// mountKey distinguishes a file from one that has since replaced it.
type mountKey struct{ device, inode uint64 }

// Open returns the path of a directory unchanged. It mounts an image file, and returns the path of
// that mount. If the mount fails, the returned path is not usable.
func (f *Files) Open(path string, writable bool) (string, error) {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return path, nil
	}
	f.mounting.Lock()
	defer f.mounting.Unlock()
	key := mountKey{st.Dev, st.Ino}
	if f.mounted[key] == nil {
		detached, err := mount.File(path, writable)
		if err != nil {
			return path, err
		}
		if f.mounted == nil {
			f.mounted = map[mountKey]*os.File{}
		}
		f.mounted[key] = detached
	}
	return tree.FDPath(f.mounted[key]), nil
}

// at returns the directory for a layer, which may be in an image file. Within withImages, that is the
// place where the file is attached.
func (s Stack) at(path string) string {
	if dir, ok := s.attached[path]; ok {
		return dir
	}
	dir, _ := s.Files.Open(path, path == s.DiskPath()) // CheckMountable reports the error
	return dir
}

// ImageFiles lists the files that the container's layers are in.
func (s Stack) ImageFiles() (files []string) {
	for _, fs := range s.Spec.NeededRootFilesystems() {
		if IsImageFile(s.Data.Rootfs(fs)) {
			files = append(files, s.Data.Rootfs(fs))
		}
	}
	if s.Spec.Disk != 0 && datadir.Exists(s.DiskPath()) {
		files = append(files, s.DiskPath())
	}
	return files
}

// withImages runs fn with the image files attached in this thread's mount namespace. Before Linux
// 6.15, a detached mount cannot be cloned or used as a layer.
func (s Stack) withImages(fn func(Stack) error) error {
	s.attached = map[string]string{}
	for i, path := range s.ImageFiles() {
		detached, err := mount.File(path, path == s.DiskPath())
		if err != nil {
			return err
		}
		dir := filepath.Join(s.Dir(), fmt.Sprint("image-", i))
		defer detached.Close()
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		if err := mount.Attach(detached, dir); err != nil {
			return err
		}
		defer unix.Unmount(dir, unix.MNT_DETACH) //nolint:errcheck // whoever unmounts the root removes what stays
		s.attached[path] = dir
	}
	return fn(s)
}
