package systemd

import (
	"context"
	"syscall"

	"github.com/godbus/dbus/v5"
)

// Unit is a row of systemctl list-units.
type Unit struct {
	Name, Description, Load, Active, Sub, Following string
	Path                                            dbus.ObjectPath
	JobID                                           uint32
	JobType                                         string
	JobPath                                         dbus.ObjectPath
}

// Down reports whether the unit has no process and is not about to get one.
func (u Unit) Down() bool {
	return (u.Active == "" || u.Active == "inactive" || u.Active == "failed") && u.JobID == 0
}

// Units lists the loaded units that match a pattern.
func (c *Conn) Units(ctx context.Context, pattern string) (units []Unit, err error) {
	err = c.call(ctx, "ListUnitsByPatterns", []string{}, []string{pattern}).Store(&units)
	return units, err
}

// Unit describes one unit. One that is not loaded has empty states.
func (c *Conn) Unit(ctx context.Context, name string) (Unit, error) {
	units, err := c.Units(ctx, name)
	if len(units) == 0 {
		return Unit{Name: name}, err
	}
	return units[0], nil
}

// Refresh reloads the manager, but only if its copy of a unit is out of date.
func (c *Conn) Refresh(ctx context.Context, unit string) error {
	var stale bool
	var load string
	if err := c.get(ctx, unitPath(unit), service+".Unit", "NeedDaemonReload", &stale); err != nil {
		return err
	}
	if err := c.get(ctx, unitPath(unit), service+".Unit", "LoadState", &load); err != nil {
		return err
	}
	if stale || load != "loaded" {
		return c.Reload(ctx)
	}
	return nil
}

// StartFresh starts a unit whose files have just been written. A unit that is not in memory is read from
// them, so it rarely needs the reload that Refresh takes time to rule out.
func (c *Conn) StartFresh(ctx context.Context, name string) error {
	if unit, err := c.Unit(ctx, name); err != nil || unit.Load == "" && c.Start(ctx, name) == nil {
		return err
	}
	if err := c.Refresh(ctx, name); err != nil {
		return err
	}
	return c.Start(ctx, name)
}

// Forget reloads the manager if a target still refers to a unit whose files have been removed.
func (c *Conn) Forget(ctx context.Context, name string) error {
	unit, err := c.Unit(ctx, name)
	if err != nil || unit.Load == "" {
		return err
	}
	var targets []string
	if err := c.get(ctx, unit.Path, service+".Unit", "WantedBy", &targets); err != nil || len(targets) == 0 {
		return err
	}
	return c.Reload(ctx)
}

// Start queues a unit's start, and does not wait for it.
func (c *Conn) Start(ctx context.Context, unit string) error {
	return c.call(ctx, "StartUnit", unit, "replace").Err
}

// Kill signals a unit's "main" process, or "all" of them.
func (c *Conn) Kill(ctx context.Context, unit, whom string, signal syscall.Signal) error {
	return unlessGone(c.call(ctx, "KillUnit", unit, whom, int32(signal)).Err)
}

// ResetFailed makes a failed unit an inactive one.
func (c *Conn) ResetFailed(ctx context.Context, unit string) error {
	return unlessGone(c.call(ctx, "ResetFailedUnit", unit).Err)
}

// Property is a setting of a unit, by its D-Bus name.
type Property struct {
	Name  string
	Value dbus.Variant
}

// Set makes a Property.
func Set(name string, value any) Property { return Property{name, dbus.MakeVariant(value)} }

// Command is an entry of the property ExecStartEx.
type Command struct {
	Path  string
	Argv  []string
	Flags []string
}

// Descriptor is the value of a property that passes an open file.
func Descriptor(fd uintptr) dbus.UnixFD { return dbus.UnixFD(fd) }

// StartTransient makes a unit and starts it, without waiting.
func (c *Conn) StartTransient(ctx context.Context, unit string, settings []Property) error {
	type auxiliary struct {
		Name     string
		Settings []Property
	}
	return c.call(ctx, "StartTransientUnit", unit, "fail", settings, []auxiliary{}).Err
}

// SetProperties changes a running unit, until the next boot.
func (c *Conn) SetProperties(ctx context.Context, unit string, settings []Property) error {
	return c.call(ctx, "SetUnitProperties", unit, true, settings).Err
}
