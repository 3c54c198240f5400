package container

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/toolset"
	"sdme/lib/tree"
)

func findPrograms() (nspawn, mounter string, err error) {
	mounter, ok := toolset.Find("mount")
	if !ok {
		return "", "", fault.Errorf("sdme-mount is not installed").Hint("every install needs it; put it beside the other tools")
	}
	nspawn, err = host.Program("systemd-nspawn", "systemd-container")
	return nspawn, mounter, err
}

func (c *Container) dropInDir() string { return filepath.Join(c.store.Host.UnitDir(), c.Unit()+".d") }

// installUnits brings the container's unit files up to date.
func (c *Container) installUnits() (err error) {
	cfg, h := c.store.Config, c.store.Host
	at := site{
		datadir: h.Inside(cfg.Datadir), statePath: c.statePath(), merged: filepath.Join(h.Inside(cfg.Datadir), "containers", c.Name, "merged"),
		embedded: h.Embedded, inside: h.Inside,
		tasksMax: cfg.TasksMax, stopTimeout: cfg.StopTimeoutGraceful + cfg.StopTimeoutTerminate + c.grace(),
	}
	if at.nspawn, at.mounter, err = findPrograms(); err != nil {
		return err
	}
	at.mounter = h.Inside(at.mounter)
	at.binds, at.shifted = c.AllBinds(), map[string]bool{}
	at.loops = len(c.imageFiles()) > 0
	for _, bind := range at.binds {
		var st unix.Stat_t
		if unix.Stat(bind.Host, &st) != nil {
			continue // a start says so
		}
		if kind := map[uint32]string{unix.S_IFCHR: "char", unix.S_IFBLK: "block"}[st.Mode&unix.S_IFMT]; kind != "" {
			at.devices = append(at.devices, fmt.Sprintf("/dev/%s/%d:%d", kind, unix.Major(st.Rdev), unix.Minor(st.Rdev)))
		} else if c.Userns {
			err := c.IDs.CanShift(bind.Host)
			if at.shifted[bind.Host] = err == nil; err != nil {
				c.store.Notes.Warnf("%v; inside, its files belong to nobody", err)
			}
		}
	}
	units := map[string]string{"sdme@.service": template, c.Unit() + ".d/nspawn.conf": c.dropIn(at)}
	if limits := c.Unit() + ".d/limits.conf"; c.Limits != (Limits{Disk: c.Disk}) {
		units[limits] = c.limitsDropIn()
	} else if err := tree.RemoveAll(filepath.Join(h.UnitDir(), limits)); err != nil {
		return err
	}
	if len(c.Ports) > 0 {
		units[c.portsUnit()] = c.portsService(at)
	}
	for name, content := range units {
		if err := h.InstallUnit(name, content); err != nil {
			return err
		}
	}
	if c.Enabled {
		return h.Enable(c.Unit(), "sdme@.service")
	}
	return h.Disable(c.Unit())
}

// unitsAreForeign reports whether a container of another data directory has
// this name. Unit names are the same for all of them.
func (c *Container) unitsAreForeign() bool {
	content, _ := os.ReadFile(filepath.Join(c.dropInDir(), "nspawn.conf")) // no file, no owner
	for line := range strings.Lines(string(content)) {
		var path string
		if _, err := fmt.Sscanf(line, "# "+stateComment, &path); err == nil {
			theirs, err := os.Stat(path)
			ours, _ := os.Stat(c.statePath())
			return err == nil && (ours == nil || !os.SameFile(ours, theirs))
		}
	}
	return false
}

func (c *Container) removeUnits() error {
	if c.unitsAreForeign() {
		return nil
	}
	return errors.Join(c.store.Host.Disable(c.Unit()), tree.RemoveAll(c.dropInDir()), tree.RemoveAll(filepath.Join(c.store.Host.UnitDir(), c.portsUnit())))
}
