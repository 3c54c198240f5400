package host

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// RunOn runs a program with an open file as its last argument. pkg is the package to suggest if the
// program is missing.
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
	return RunOn(ctx, file, "mkfs.ext4", "e2fsprogs", "-qF", "-b", "4096", "-I", "256", "-m", "0", "-E",
		"lazy_itable_init=1,lazy_journal_init=1,nodiscard")
}

// GrowDisk grows an unmounted ext4 filesystem to the size of its image file.
func GrowDisk(ctx context.Context, file *os.File) error {
	// e2fsck also exits with an error when it has repaired something. If it has really failed,
	// resize2fs reports that.
	_ = RunOn(ctx, file, "e2fsck", "e2fsprogs", "-fp")
	return RunOn(ctx, file, "resize2fs", "e2fsprogs")
}
