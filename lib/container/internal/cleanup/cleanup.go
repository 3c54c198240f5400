// Package cleanup manages the units that remove what a command leaves behind, however it ends.
package cleanup

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"sdme/lib/container/internal/units"
	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/tree"
	"sdme/lib/unitfile"
)

// Units manages the cleanup units of one data directory.
type Units struct {
	Data datadir.Dir
	Host *host.Host
}

// Start installs, starts and enables the cleanup unit of an owner.
func (s Units) Start(ctx context.Context, id string) error {
	_, mounter, err := units.FindBinaries()
	if err != nil {
		return err
	}
	bus, err := s.Host.Up(ctx)
	if err != nil {
		return err
	}
	if err := errors.Join(s.Host.Share(string(s.Data)), s.Host.Share(mounter)); err != nil {
		return err
	}
	unit := unitName(id)
	if err := s.Host.InstallUnit(unit, s.service(id, mounter)); err != nil {
		return err
	}
	if err := bus.StartFresh(ctx, unit); err != nil || s.Host.Embedded { // the embedded manager does not start at boot
		return err
	}
	return s.Host.Enable(unit, unit)
}

// Installed reports whether an owner still has its unit file.
func (s Units) Installed(id string) bool {
	return datadir.Exists(filepath.Join(s.Host.UnitDir(), unitName(id)))
}

const unitPrefix = "sdme-cleanup@"

func unitName(id string) string { return unitPrefix + id + ".service" }

func (s Units) service(id, mounter string) string {
	var f unitfile.File
	f.Comment("Written by sdme. It is removed when the command that it waits for has ended.")
	f.Section("Unit")
	f.Set("Description", "cleanup after the sdme command "+id)
	f.Set("After", "dbus.service")
	f.Set("CollectMode", "inactive-or-failed")
	slice := "machine.slice" // which keeps the embedded manager running
	if !s.Host.Embedded {
		slice = "system.slice"
		f.Words("RequiresMountsFor", string(s.Data))
	}
	f.Section("Service")
	f.Set("Slice", slice)
	f.Set("Restart", "on-abnormal")
	f.Set("LogLevelMax", "notice")
	f.Exec("ExecStart", s.Host.Inside(mounter), "cleanup", s.Host.Inside(string(s.Data)), id)
	return f.String()
}

// Owners lists the owners that have a cleanup unit for this data directory.
func (s Units) Owners() (ids []string) {
	entries, _ := os.ReadDir(s.Host.UnitDir()) // without the directory, there are no units
	var argument unitfile.File
	argument.Exec("", "cleanup", s.Host.Inside(string(s.Data)))
	for _, entry := range entries {
		if id, ok := strings.CutPrefix(strings.TrimSuffix(entry.Name(), ".service"), unitPrefix); ok {
			content, _ := os.ReadFile(filepath.Join(s.Host.UnitDir(), entry.Name())) // it may just have been removed
			if strings.Contains(string(content), strings.Trim(argument.String(), "=\n")+" "+id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// Remove deletes an owner's unit file.
func (s Units) Remove(ctx context.Context, id string) error {
	unit := unitName(id)
	if err := s.Host.Disable(unit); err != nil {
		return err
	}
	if err := tree.RemoveAll(filepath.Join(s.Host.UnitDir(), unit)); err != nil {
		return err
	}
	if bus, err := s.Host.Bus(ctx); err == nil {
		_ = bus.Forget(ctx, unit) // at worst a dead unit is listed until the next reload
	}
	return nil
}
