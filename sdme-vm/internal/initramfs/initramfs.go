// Package initramfs makes the guest's first filesystem: this program as its init, and the modules that it needs.
package initramfs

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/archive"
	"sdme/lib/qemu"
	"sdme/lib/txn"
)

// wanted lists the modules to load, unless they are built in. ext4 needs a checksum module that it
// does not declare.
var wanted = strings.Fields("virtio_pci virtio_blk virtio_console virtio_net virtiofs virtio_rng crc32c_generic " +
	"ext4 squashfs overlay")

// ModulesDir is where init finds them, named in the order in which to load them.
const ModulesDir = "/modules"

// Open returns the initramfs for a kernel. It is cached in dir, and made again when the kernel or
// this program has changed.
func Open(ctx context.Context, dir string, kernel qemu.Kernel) (*os.File, error) {
	var stamp int64
	for _, source := range []string{"/proc/self/exe", kernel.Path} {
		info, err := os.Stat(source)
		if err != nil {
			return nil, err
		}
		stamp = stamp*31 + info.ModTime().UnixNano() + info.Size()
	}
	path := filepath.Join(dir, fmt.Sprintf("%s@%x.cpio", kernel.Version, uint64(stamp)))
	if cached, err := os.Open(path); err == nil {
		return cached, nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	staged, err := txn.BeginFile(path, "build")
	if err != nil {
		return nil, err
	}
	defer staged.Abort()
	if err := write(ctx, staged.File, kernel); err != nil {
		return nil, err
	}
	if err := staged.File.Sync(); err != nil {
		return nil, err
	}
	entries, _ := os.ReadDir(dir) // an old file that stays only uses space
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), kernel.Version+"@") {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
	made, err := os.Open(staged.Path)
	if err != nil {
		return made, err
	}
	return made, staged.Rename()
}

// modules lists the files of the wanted modules, each after its dependencies.
func modules(dependencies string) (files []string) {
	for _, name := range wanted {
		for line := range strings.Lines(dependencies) {
			file, needs, _ := strings.Cut(line, ":")
			if base, _, _ := strings.Cut(filepath.Base(file), "."); strings.ReplaceAll(base, "-", "_") != name {
				continue
			}
			for _, file := range slices.Backward(append([]string{file}, strings.Fields(needs)...)) {
				if !slices.Contains(files, file) {
					files = append(files, file)
				}
			}
		}
	}
	return files
}

func write(ctx context.Context, to io.Writer, kernel qemu.Kernel) error {
	out, inode := bufio.NewWriter(to), 0
	// add writes an entry of cpio's "newc" format.
	add := func(name string, mode uint32, device uint64, content []byte) {
		inode++
		header := fmt.Sprintf("070701%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%s\x00",
			inode, mode, 0, 0, 1, 0, len(content), 0, 0, unix.Major(device), unix.Minor(device), len(name)+1, 0, name)
		for _, part := range [][]byte{[]byte(header), content} {
			_, _ = out.Write(append(part, make([]byte, -len(part)&3)...)) // Flush has the error
		}
	}
	self, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		return err
	}
	add("init", unix.S_IFREG|0o755, 0, self)
	add("dev", unix.S_IFDIR|0o755, 0, nil)
	add("dev/console", unix.S_IFCHR|0o600, unix.Mkdev(5, 1), nil)
	add(ModulesDir[1:], unix.S_IFDIR|0o755, 0, nil)
	dependencies, _ := os.ReadFile(kernel.Modules + "/modules.dep") // a kernel may have all built in
	for i, file := range modules(string(dependencies)) {
		packed, err := os.ReadFile(filepath.Join(kernel.Modules, file))
		if err != nil {
			return err
		}
		stream := archive.Decompress(ctx, bytes.NewReader(packed))
		module, err := io.ReadAll(stream)
		if stream.Close(); err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		add(fmt.Sprintf("%s/%03d-%s", ModulesDir[1:], i, filepath.Base(file)), unix.S_IFREG|0o644, 0, module)
	}
	add("TRAILER!!!", 0, 0, nil)
	return out.Flush()
}
