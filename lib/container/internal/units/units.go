// Package units installs and removes a container's unit files on the host, and applies changed
// limits to a unit that is running.
package units

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/config"
	"sdme/lib/container/internal/devices"
	"sdme/lib/container/internal/nspawn"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/spec"
	"sdme/lib/toolset"
	"sdme/lib/tree"
)

// Installer manages one container's units.
type Installer struct {
	*spec.Spec
	Config *config.Config
	Host   *host.Host
	Notes  datadir.Notes
}

// FindBinaries returns the paths of systemd-nspawn and sdme-mount, which the units run.
func FindBinaries() (nspawnPath, mounter string, err error) {
	mounter, ok := toolset.Find("mount")
	if !ok {
		return "", "", fault.Errorf("sdme-mount is not installed").
			Hint("every install needs it; put it beside the other tools")
	}
	nspawnPath, err = host.Program("systemd-nspawn", "systemd-container")
	return nspawnPath, mounter, err
}

func (c Installer) dropInDir() string {
	return filepath.Join(c.Host.UnitDir(), nspawn.Unit(c.Name)+".d")
}

// Install brings the container's unit files up to date.
func (c Installer) Install(binds []spec.Bind, loops bool) (err error) {
	cfg, h := c.Config, c.Host
	at := nspawn.Site{
		Datadir: h.Inside(cfg.Datadir), StatePath: datadir.Dir(c.Config.Datadir).State(c.Name),
		Merged:   filepath.Join(h.Inside(cfg.Datadir), "containers", c.Name, "merged"),
		Embedded: h.Embedded, Inside: h.Inside,
		TasksMax: cfg.TasksMax, StopTimeout: cfg.StopTimeoutGraceful + cfg.StopTimeoutTerminate + c.StopGrace(),
	}
	if at.Nspawn, at.Mounter, err = FindBinaries(); err != nil {
		return err
	}
	at.Mounter = h.Inside(at.Mounter)
	at.Binds, at.Shifted = binds, map[string]bool{}
	at.Loops, at.RestartDelay = loops, cfg.RestartDelay
	at.DeviceRules, _ = devices.Allowed(c.Devices) // start reports a missing device
	for _, bind := range at.Binds {
		var st unix.Stat_t
		if unix.Stat(bind.Host, &st) != nil {
			continue // start reports a missing source
		}
		if kind := map[uint32]string{unix.S_IFCHR: "char", unix.S_IFBLK: "block"}[st.Mode&unix.S_IFMT]; kind != "" {
			at.Devices = append(at.Devices,
				fmt.Sprintf("/dev/%s/%d:%d", kind, unix.Major(st.Rdev), unix.Minor(st.Rdev)))
		} else if c.Userns {
			err := c.IDs.CanShift(bind.Host)
			if at.Shifted[bind.Host] = err == nil; err != nil {
				c.Notes.Warnf("%v; inside, its files belong to nobody", err)
			}
		}
	}
	units := map[string]string{"sdme@.service": nspawn.Template,
		nspawn.Unit(c.Name) + ".d/nspawn.conf": nspawn.DropIn(c.Spec, at)}
	if limits := nspawn.Unit(c.Name) + ".d/limits.conf"; c.Limits != (spec.Limits{Disk: c.Disk}) {
		units[limits] = nspawn.LimitsDropIn(c.Spec)
	} else if err := tree.RemoveAll(filepath.Join(h.UnitDir(), limits)); err != nil {
		return err
	}
	if len(c.Ports) > 0 {
		units[nspawn.PortsUnit(c.Spec)] = nspawn.PortsService(c.Spec, at)
	}
	if len(c.Schedule) > 0 {
		units[nspawn.TimerUnit(c.Spec)], units[nspawn.CronUnit(c.Spec)] = nspawn.Timer(c.Spec),
			nspawn.CronService(c.Spec, at)
	}
	for name, content := range units {
		if err := h.InstallUnit(name, content); err != nil {
			return err
		}
	}
	if timer := nspawn.TimerUnit(c.Spec); len(c.Schedule) > 0 && !c.Suspended {
		if err := h.Enable(timer, timer); err != nil {
			return err
		}
	}
	if c.Enabled {
		return h.Enable(nspawn.Unit(c.Name), "sdme@.service")
	}
	return h.Disable(nspawn.Unit(c.Name))
}

// AreForeign reports whether the units of this name belong to a container in another data directory.
// All data directories share the same unit names.
func (c Installer) AreForeign() bool {
	content, _ := os.ReadFile(filepath.Join(c.dropInDir(), "nspawn.conf")) // a missing file counts as empty
	for line := range strings.Lines(string(content)) {
		var path string
		if _, err := fmt.Sscanf(line, "# "+nspawn.StateComment, &path); err == nil {
			theirs, err := os.Stat(path)
			ours, _ := os.Stat(datadir.Dir(c.Config.Datadir).State(c.Name))
			return err == nil && (ours == nil || !os.SameFile(ours, theirs))
		}
	}
	return false
}

// Remove deletes the container's unit files.
func (c Installer) Remove() error {
	if c.AreForeign() {
		return nil
	}
	var err error
	if timer := nspawn.TimerUnit(c.Spec); datadir.Exists(filepath.Join(c.Host.UnitDir(), timer)) {
		if bus, failed := c.Host.Bus(context.Background()); failed == nil { // without a manager, no timer runs
			err = errors.Join(bus.StopAndWait(context.Background(), timer), bus.StopAndWait(context.Background(),
				nspawn.CronUnit(c.Spec)))
		}
		err = errors.Join(err, c.Host.Disable(timer))
	}
	for _, unit := range []string{nspawn.PortsUnit(c.Spec), nspawn.CronUnit(c.Spec), nspawn.TimerUnit(c.Spec)} {
		err = errors.Join(err, tree.RemoveAll(filepath.Join(c.Host.UnitDir(), unit)))
	}
	return errors.Join(err, c.Host.Disable(nspawn.Unit(c.Name)), tree.RemoveAll(c.dropInDir()))
}
