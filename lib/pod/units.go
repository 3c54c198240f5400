package pod

import (
	"cmp"
	"context"
	"errors"
	"time"

	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/toolset"
	"sdme/lib/unitfile"
)

func findTool() (string, error) {
	tool, ok := toolset.Find("pod")
	if !ok {
		return "", fault.Errorf("sdme-pod is not installed").Hint("%s", toolset.HowToInstall("pod"))
	}
	return tool, nil
}

func (p *Pod) installUnits() error {
	h := p.store.Host
	tool, err := findTool()
	if err != nil {
		return err
	}
	datadir := h.Inside(p.store.Config.Datadir)
	begin := func(description string) (*unitfile.File, func(key, verb string, more ...string)) {
		f := &unitfile.File{}
		f.Comment("Written by sdme.")
		f.Section("Unit")
		f.Set("Description", description+" of sdme pod "+p.Name)
		f.Set("StartLimitIntervalSec", 0)
		f.Set("After", "network.target")
		if !h.Embedded {
			f.Words("RequiresMountsFor", datadir)
		}
		return f, func(key, verb string, more ...string) {
			f.Exec(key, append([]string{h.Inside(tool), "run", verb, datadir, p.Name}, more...)...)
		}
	}

	namespace, run := begin("network namespace")
	namespace.Section("Service")
	namespace.Set("Type", "oneshot")
	namespace.Set("Slice", "system.slice")
	namespace.Set("RemainAfterExit", "yes")
	run("ExecStart", "namespace-up")
	run("ExecStopPost", "namespace-down")

	link, run := begin("link")
	link.Set("BindsTo", Unit(p.Name))
	link.Set("After", Unit(p.Name))
	link.Section("Service")
	link.Set("Type", "notify")
	link.Set("Slice", "machine.slice") // which keeps the embedded manager running
	link.Set("Restart", "on-abnormal")
	run("ExecCondition", "attached")
	run("ExecStart", "link", h.Inside("/etc/resolv.conf"))
	run("ExecStopPost", "unlink")
	return errors.Join(h.InstallUnit(Unit(p.Name), namespace.String()), h.InstallUnit(LinkUnit(p.Name), link.String()))
}

// Up creates the pod's namespace and, if it is attached, its veth. It does nothing if they exist.
func (p *Pod) Up(ctx context.Context) error {
	h := p.store.Host
	bus, err := h.Up(ctx)
	if err != nil {
		return err
	}
	if err := p.installUnits(); err != nil {
		return err
	}
	tool, _ := findTool() // installUnits has found it
	if err := errors.Join(h.Share(p.store.Config.Datadir), h.Share(tool)); err != nil {
		return err
	}
	units, began := []string{Unit(p.Name)}, time.Now()
	if p.Mode != "" {
		_ = h.Share("/etc/resolv.conf") // a host may have none
		if err := h.NeedNetworkd(ctx); err != nil {
			return err
		}
		units = append(units, LinkUnit(p.Name))
	}
	for _, name := range units {
		if err := bus.Refresh(ctx, name); err != nil {
			return err
		}
		if unit, err := bus.StartAndWait(ctx, name); err != nil {
			return err
		} else if unit.Active != "active" {
			return fault.Errorf("pod %q did not come up:%s", p.Name, h.LogTail(ctx, began, name)).
				Hint("%s", cmp.Or(network.FirewallProblem(ctx), "see: sdme host exec systemctl status "+name))
		}
	}
	return nil
}
