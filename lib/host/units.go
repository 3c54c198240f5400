package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// InstallUnit brings a file in UnitDir up to date.
func (h *Host) InstallUnit(name, content string) error {
	path := filepath.Join(h.UnitDir(), name)
	if old, err := os.ReadFile(path); err == nil && string(old) == content {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return txn.WriteOutside(path, []byte(content), 0o644)
}

func (h *Host) enableLink(unit string) string {
	return filepath.Join(h.UnitDir(), "multi-user.target.wants", unit)
}

// Enable makes a unit start at boot, as systemctl enable does, but without a reload. file is the
// name of its unit file, which for an instance may be the template.
func (h *Host) Enable(unit, file string) error {
	link := h.enableLink(unit)
	if err := os.MkdirAll(filepath.Dir(link), 0o755); err != nil {
		return err
	}
	if err := os.Symlink(filepath.Join(systemUnits, file), link); errors.Is(err, os.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return txn.SyncPath(filepath.Dir(link))
}

// Disable undoes Enable.
func (h *Host) Disable(unit string) error { return tree.RemoveAll(h.enableLink(unit)) }

// writeReadable writes a file that a service's own user can read, whatever the umask.
func writeReadable(path, content string) error {
	root, err := tree.OpenRoot("/")
	if err != nil {
		return err
	}
	defer root.Close()
	return errors.Join(root.MkdirAll(filepath.Dir(path)), txn.WriteOutside(path, []byte(content), 0o644))
}

// LogTail returns the end of some units' log, as indented lines to append to an error.
func (h *Host) LogTail(ctx context.Context, since time.Time, units ...string) string {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	_ = h.Enter(exec.CommandContext(ctx, "journalctl", "--sync").Run) // at worst the last lines are missing
	args := append(h.JournalArgs(units...), "--quiet", "--output=cat", "--lines=12",
		fmt.Sprintf("--since=@%d.%06d", since.Unix(), since.Nanosecond()/1000))
	out, _ := exec.CommandContext(ctx, "journalctl", args...).Output() // the error is still useful without the log
	return text.Indented(strings.Split(string(out), "\n"))
}
