// Package nspawn renders a Spec as the systemd units that run systemd-nspawn. It reads and changes
// nothing on the host.
package nspawn

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/pod"
	"sdme/lib/spec"
	"sdme/lib/unitfile"
)

// Site is what a unit depends on besides the Spec.
type Site struct {
	// Datadir, StatePath and Merged are the data directory, the state file and the container's root.
	Datadir, StatePath, Merged string
	// Nspawn and Mounter are the paths of systemd-nspawn and sdme-mount.
	Nspawn, Mounter string
	// Embedded says that the unit is for the embedded manager.
	Embedded                  bool
	TasksMax                  int
	StopTimeout, RestartDelay time.Duration
	// Inside returns the path by which the service manager reaches a path of the host.
	Inside func(string) string
	// Binds includes those that sdme adds. Shifted has the sources that are idmapped, and Devices
	// the device numbers of those that are devices.
	Binds   []spec.Bind
	Shifted map[string]bool
	Devices []string
	// DeviceRules are the values of DeviceAllow= for the Spec's Devices.
	DeviceRules []string
	// Loops says that a layer is in a file, and so needs a loop device.
	Loops bool
}

// Template is sdme@.service. It is the same for every data directory and
// configuration, so it is written once.
const Template = `# Written by sdme. Each container's command line is in sdme@NAME.service.d.

[Unit]
Description=sdme container %i
# With default dependencies, multi-user.target would wait for a slow container.
DefaultDependencies=no
After=sysinit.target basic.target network.target dbus.service systemd-machined.service
Conflicts=shutdown.target
Before=shutdown.target
StartLimitIntervalSec=0

[Service]
Type=notify
# A boot that one slow unit holds up is no reason to kill the container.
TimeoutStartSec=infinity
KillMode=mixed
# nspawn exits with 133 when the container reboots.
RestartForceExitStatus=133
SuccessExitStatus=133
Slice=machine.slice
Delegate=yes
SyslogIdentifier=sdme
DevicePolicy=closed
DeviceAllow=/dev/net/tun rwm
DeviceAllow=/dev/fuse rwm
DeviceAllow=char-pts rw

[Install]
WantedBy=multi-user.target
`

// LeavesTakeDown reports whether the unit leaves its mounts to the verb that stops it, which is faster
// than starting a process for them. That is so where a command, or its cleanup unit, is sure to do that.
func LeavesTakeDown(s *spec.Spec) bool {
	return s.Ephemeral && !s.Detached && s.Zone == "" && s.Pod == ""
}

// StateComment is the format of the comment in a drop-in that names the container's state file.
const StateComment = "State: %q"

// DropIn renders nspawn.conf.
func DropIn(s *spec.Spec, at Site) string {
	var f unitfile.File
	f.Comment("Written by sdme at each start. Put your own settings in another file.")
	f.Comment(StateComment, at.StatePath)
	f.Section("Unit")
	if !at.Embedded {
		needed := []string{at.Datadir}
		for _, bind := range at.Binds {
			needed = append(needed, bind.Host)
		}
		f.Words("RequiresMountsFor", needed...)
	}
	earlier := networkUnits(s)
	if at.Loops && !at.Embedded { // DeviceAllow= can name only a class of devices that the kernel has
		earlier = append(earlier, "modprobe@loop.service")
	}
	for _, unit := range earlier {
		f.Set("Wants", unit)
		f.Set("After", unit)
	}
	if len(s.Ports) > 0 {
		f.Set("Requires", PortsUnit(s))
		f.Set("After", PortsUnit(s))
	}
	// This timeout ends the start job and not the container, so that the host's boot can finish.
	f.Set("JobRunningTimeoutSec", int(at.StopTimeout.Seconds())+10)

	f.Section("Service")
	plumbing := "+" + at.Mounter // the + exempts these commands from the container's confinement
	if s.AppArmorProfile != "" {
		f.Set("AppArmorProfile", s.AppArmorProfile)
	}
	start := []string{at.Mounter, "boot", at.Datadir, s.Name, at.Inside("/etc/resolv.conf"), "--"}
	if s.AppArmorProfile != "" || len(s.SyscallFilter) > 0 { // either could forbid the mounts
		f.Exec("ExecStartPre", plumbing, "up", at.Datadir, s.Name, at.Inside("/etc/resolv.conf"))
		start = []string{at.Mounter, "launch", at.Datadir, s.Name, "--"}
	}
	f.Exec("ExecStart", append(start, command(s, at)...)...)
	if s.Nested && s.HasGateway() {
		f.Exec("ExecStartPost", plumbing, "connect", at.Datadir, s.Name, at.Inside("/etc/resolv.conf"))
	}
	if s.HasLink() || s.Pod != "" || s.Nested {
		f.Exec("ExecStartPost", plumbing, "online", at.Datadir, s.Name)
	}
	if !LeavesTakeDown(s) {
		f.Exec("ExecStopPost", plumbing, "down", at.Datadir, s.Name)
	}
	denyGroups(s, &f)
	f.Set("Environment", NoPressureWatch)
	if s.Nested {
		f.Set("Environment", "SYSTEMD_NSPAWN_API_VFS_WRITABLE=network")
	}
	f.Set("TimeoutStopSec", int(at.StopTimeout.Seconds()))
	f.Set("TasksMax", at.TasksMax)
	for _, device := range at.Devices {
		f.Set("DeviceAllow", device+" rw")
	}
	for _, rule := range at.DeviceRules {
		f.Set("DeviceAllow", rule)
	}
	if at.Loops {
		f.Set("DeviceAllow", "/dev/char/10:237 rwm") // loop-control
		f.Set("DeviceAllow", "block-loop rwm")
	}
	if s.KeepTmp {
		f.Set("Environment", "SYSTEMD_NSPAWN_TMPFS_TMP=0")
	}
	if s.Restart == "on-failure" {
		f.Set("Restart", "on-failure")
		f.Set("RestartSec", int(at.RestartDelay.Seconds()))
	}
	return f.String()
}

func networkUnits(s *spec.Spec) (units []string) {
	for _, name := range s.PodNames() {
		units = append(units, pod.Unit(name), pod.LinkUnit(name))
	}
	return units
}

// denyGroups adds the denied groups of system calls to the unit's own filter. nspawn only removes a
// group from its list by name, so it would still allow the calls that its list names one by one, such
// as ptrace.
func denyGroups(s *spec.Spec, f *unitfile.File) {
	var denied, allowed []string
	if s.NoBoot { // the app has no unit of its own to deny them
		denied = slices.Clone(app.DeniedCalls)
	}
	for _, filter := range s.SyscallFilter {
		if strings.HasPrefix(filter, "~@") {
			denied = append(denied, filter[1:])
		} else if filter[0] != '~' {
			allowed = append(allowed, filter)
		}
	}
	if len(denied) > 0 {
		f.Set("SystemCallErrorNumber", "EPERM")
		f.Set("SystemCallFilter", "~"+strings.Join(denied, " "))
	}
	if len(denied) > 0 && len(allowed) > 0 {
		f.Set("SystemCallFilter", strings.Join(allowed, " "))
	}
}

// LimitsDropIn renders limits.conf.
func LimitsDropIn(l *spec.Spec) string {
	var f unitfile.File
	f.Comment("Written by sdme. Change it with: sdme set")
	f.Section("Service")
	if l.Memory != 0 {
		f.Set("MemoryMax", int64(l.Memory))
		f.Set("MemorySwapMax", 0) // otherwise the container would swap instead of hitting its limit
	}
	if l.CPUs != 0 {
		f.Set("CPUQuota", fmt.Sprintf("%.2f%%", l.CPUs*100))
	}
	if l.CPUWeight != 0 {
		f.Set("CPUWeight", l.CPUWeight)
	}
	return f.String()
}

// PortsUnit returns the name of the unit that publishes the container's ports.
func PortsUnit(s *spec.Spec) string { return "sdme-ports@" + s.Name + ".service" }

// PortsService renders the unit that holds the container's published ports. It
// starts before the container, and is stopped when that no longer needs it.
func PortsService(s *spec.Spec, at Site) string {
	var f unitfile.File
	f.Comment("Written by sdme at each start.")
	f.Section("Unit")
	f.Set("Description", "published ports of sdme container "+s.Name)
	f.Set("StopWhenUnneeded", "yes")
	f.Set("StartLimitIntervalSec", 0)
	f.Set("CollectMode", "inactive-or-failed")
	f.Set("After", "network.target")
	if !at.Embedded {
		f.Words("RequiresMountsFor", at.Datadir)
	}
	f.Section("Service")
	f.Set("Type", "notify")
	f.Set("Slice", "system.slice")
	f.Set("KillMode", "mixed") // it runs nft while it stops
	f.Exec("ExecStart", at.Mounter, "forward", at.Datadir, s.Name)
	return f.String()
}

// TimerUnit is the name of a CronJob's timer.
func TimerUnit(s *spec.Spec) string { return "sdme-cron@" + s.Name + ".timer" }

// CronUnit is the name of the service with which that timer starts a run.
func CronUnit(s *spec.Spec) string { return "sdme-cron@" + s.Name + ".service" }

// Timer renders TimerUnit.
func Timer(s *spec.Spec) string {
	var f unitfile.File
	f.Comment("Written by sdme. Change it with: sdme kube apply")
	f.Section("Unit")
	f.Set("Description", "schedule of the CronJob "+s.Name)
	f.Section("Timer")
	f.Set("AccuracySec", 1)
	for _, event := range s.Schedule {
		if seconds, repeats := strings.CutPrefix(event, spec.Every); repeats {
			f.Set("OnActiveSec", seconds)
			f.Set("OnUnitActiveSec", seconds)
		} else {
			f.Set("OnCalendar", event)
		}
	}
	return f.String()
}

// CronService renders CronUnit.
func CronService(s *spec.Spec, at Site) string {
	var f unitfile.File
	f.Comment("Written by sdme.")
	f.Section("Unit")
	f.Set("Description", "start of a run of the CronJob "+s.Name)
	f.Set("After", "dbus.service")
	f.Set("StartLimitIntervalSec", 0)
	if !at.Embedded {
		f.Words("RequiresMountsFor", at.Datadir)
	}
	f.Section("Service")
	f.Set("Type", "oneshot")
	f.Set("Slice", "system.slice")
	f.Exec("ExecStart", at.Mounter, "cron", at.Datadir, s.Name)
	return f.String()
}

// Unit is the name of a container's service on the host.
func Unit(container string) string { return "sdme@" + container + ".service" }
