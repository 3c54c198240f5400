package host

import (
	"context"
	"maps"
	"os/exec"
	"path"
	"slices"
	"strings"

	"sdme/lib/datadir"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/unitfile"
	"sdme/sdme-try/internal/swap"
)

var unitDirs = []string{"/etc/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system",
	"/usr/local/lib/systemd/system", "/etc/init.d", "/etc/fstab", "/etc/crypttab", "/etc/containers/systemd"}

// isUnitFile reports whether systemd reads a path when it reloads.
func isUnitFile(name string) bool {
	return slices.ContainsFunc(unitDirs, func(dir string) bool { return tree.Within(name, dir) })
}

// touchedUnits names the units that some paths belong to. The value says whether the unit's own settings
// have changed, and not only a link that enables it.
func touchedUnits(paths []string) map[string]bool {
	units := map[string]bool{}
	for _, name := range paths {
		unit, edited := path.Base(name), true
		switch dir := path.Base(path.Dir(name)); path.Ext(dir) {
		case ".d":
			unit = strings.TrimSuffix(dir, ".d")
		case ".wants", ".requires", ".upholds":
			edited = false
		}
		startable := slices.Contains([]string{".service", ".socket", ".timer", ".path", ".mount"}, path.Ext(unit))
		if _, err := unitfile.Name(unit); err == nil && startable && !strings.Contains(unit, "@.") {
			units[unit] = units[unit] || edited
		}
	}
	return units
}

// adviseOnUnits reloads systemd if it has to, and prints the commands that would bring the running units
// into line with the files. It starts and stops nothing.
func (h *Host) adviseOnUnits(ctx context.Context, paths []string) {
	if len(paths) == 0 || !datadir.Exists("/run/systemd/system") {
		return
	}
	if out, err := exec.CommandContext(ctx, "systemctl", "daemon-reload").CombinedOutput(); err != nil {
		h.env.Warnf("systemctl daemon-reload failed: %v%s", err, text.Indented([]string{string(out)}))
		return
	}
	units := touchedUnits(paths)
	if len(units) == 0 {
		return
	}
	args := append([]string{"show", "--property=Id,ActiveState,LoadState,UnitFileState", "--"},
		slices.Sorted(maps.Keys(units))...)
	out, _ := exec.CommandContext(ctx, "systemctl", args...).Output() // it is only for advice
	for block := range strings.SplitSeq(string(out), "\n\n") {
		property := map[string]string{}
		for line := range strings.Lines(block) {
			key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
			property[key] = value
		}
		unit, runs := property["Id"], property["ActiveState"] == "active"
		edited, touched := units[unit]
		delete(units, unit) // an alias gives the same block again
		switch state := property["UnitFileState"]; {
		case !touched:
		case !runs && state == "enabled":
			h.env.Notef("%s is not running here yet: sudo systemctl start %s", unit, text.Shell(unit))
		case runs && (property["LoadState"] != "loaded" || state == "disabled" && !edited):
			h.env.Notef("%s is still running here: sudo systemctl stop %s", unit, text.Shell(unit))
		case runs && edited:
			h.env.Notef("%s runs with its old settings: sudo systemctl restart %s", unit, text.Shell(unit))
		}
	}
}

// restoreLabels gives the new files the SELinux labels that the host's policy has for their paths.
func (h *Host) restoreLabels(ctx context.Context, steps []swap.Step) {
	if !datadir.Exists("/sys/fs/selinux/enforce") {
		return
	}
	var paths strings.Builder
	for _, step := range steps {
		if step.Has {
			paths.WriteString(step.Path + "\x00")
		}
	}
	cmd := exec.CommandContext(ctx, "restorecon", "-R", "-i", "-0", "-f", "-")
	cmd.Stdin = strings.NewReader(paths.String())
	if out, err := cmd.CombinedOutput(); err != nil {
		h.env.Warnf("the new files may have wrong SELinux labels, because restorecon failed: %v%s", err,
			text.Indented([]string{string(out)}))
	}
}
