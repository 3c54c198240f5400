package host

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// RunOn runs a program of a package on an open file, which becomes its last argument.
func RunOn(ctx context.Context, file *os.File, program, pkg string, args ...string) error {
	path, err := Program(program, pkg)
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, path, append(args, "/proc/self/fd/3")...)
	cmd.ExtraFiles = []*os.File{file}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, strings.TrimSpace(string(out)))
	}
	return nil
}

// MakeDisk turns an empty file into a sparse ext4 image.
func MakeDisk(ctx context.Context, file *os.File, size int64) error {
	if err := file.Truncate(size); err != nil {
		return err
	}
	return RunOn(ctx, file, "mkfs.ext4", "e2fsprogs", "-qF", "-b", "4096", "-I", "256", "-m", "0", "-E", "lazy_itable_init=1,lazy_journal_init=1,nodiscard")
}

// GrowDisk makes an ext4 image that is not mounted fill its file.
func GrowDisk(ctx context.Context, file *os.File) error {
	// The check's exit code also tells of what it has mended. If it has failed, resize2fs says so.
	_ = RunOn(ctx, file, "e2fsck", "e2fsprogs", "-fp")
	return RunOn(ctx, file, "resize2fs", "e2fsprogs")
}
