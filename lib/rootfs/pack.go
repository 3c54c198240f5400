package rootfs

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/text"
)

// Squash writes a directory's files into a new squashfs, at a level of zstd from 1 to 22.
func Squash(ctx context.Context, notes datadir.Notes, dir, file string, level int) error {
	mksquashfs, err := host.Program("mksquashfs", "squashfs-tools")
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, mksquashfs, dir, file, "-noappend", "-quiet", "-no-progress", "-no-recovery",
		"-exit-on-error",
		"-comp", "zstd", "-Xcompression-level", strconv.Itoa(level))
	// SOURCE_DATE_EPOCH would change the files' times.
	cmd.Env, cmd.SysProcAttr = []string{}, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	// It may print a line for each file of a hostile tree.
	log := &text.Tail{Limit: 64 << 10}
	cmd.Stdout, cmd.Stderr = log, log
	err = cmd.Run()
	out := log.String()
	if err != nil && strings.Contains(out, "No space left") {
		err = syscall.ENOSPC
	}
	if err != nil {
		return fmt.Errorf("mksquashfs: %w%s", err, text.Indented(strings.Split(out, "\n")))
	} else if strings.Contains(out, "posix_acl") {
		notes.Warnf("squashfs has no ACLs, so those are left out")
	}
	return os.Chmod(file, 0o600)
}
