package container

import (
	"path/filepath"
	"slices"
	"time"

	"sdme/lib/unitfile"
)

// template is sdme@.service. It is the same for every data directory and
// configuration, so it is written once.
const template = `# Written by sdme. Each container's command line is in sdme@NAME.service.d.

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

// site is what a unit depends on besides the Spec.
type site struct {
	datadir, statePath, merged string
	nspawn, mounter            string
	embedded                   bool
	tasksMax                   int
	stopTimeout                time.Duration
	// inside gives the supervisor's name for a path of the host.
	inside func(string) string
	// binds has those that sdme adds too. Shifted are their sources that get
	// idmapped, and devices the numbers of those that are devices.
	binds   []Bind
	shifted map[string]bool
	devices []string
	// loops says that a layer is in a file.
	loops bool
}

const stateComment = "State: %q"

// dropIn renders nspawn.conf.
func (s *Spec) dropIn(at site) string {
	var f unitfile.File
	f.Comment("Written by sdme at each start. Put your own settings in another file.")
	f.Comment(stateComment, at.statePath)
	f.Section("Unit")
	if !at.embedded {
		needed := []string{at.datadir}
		for _, bind := range at.binds {
			needed = append(needed, bind.Host)
		}
		f.Words("RequiresMountsFor", needed...)
	}
	for _, unit := range s.networkUnits() {
		f.Set("Wants", unit)
		f.Set("After", unit)
	}
	if len(s.Ports) > 0 {
		f.Set("Requires", s.portsUnit())
		f.Set("After", s.portsUnit())
	}
	// This ends the job and not the container, so that the host's boot finishes.
	f.Set("JobRunningTimeoutSec", int(at.stopTimeout.Seconds())+10)

	f.Section("Service")
	plumbing := "+" + at.mounter // the container's confinement is not for these
	if s.AppArmorProfile != "" {
		f.Set("AppArmorProfile", s.AppArmorProfile)
	}
	f.Exec("ExecStartPre", plumbing, "up", at.datadir, s.Name, at.inside("/etc/resolv.conf"))
	f.Exec("ExecStart", append([]string{at.mounter, "launch", at.datadir, s.Name, "--"}, s.nspawnCommand(at)...)...)
	if s.HasLink() || s.Pod != "" { // which a nested one always has
		f.Exec("ExecStartPost", plumbing, "online", at.datadir, s.Name)
	}
	f.Exec("ExecStopPost", plumbing, "down", at.datadir, s.Name)
	s.denyGroups(&f)
	if s.Nested {
		f.Set("Environment", "SYSTEMD_NSPAWN_API_VFS_WRITABLE=network")
	}
	f.Set("TimeoutStopSec", int(at.stopTimeout.Seconds()))
	f.Set("TasksMax", at.tasksMax)
	for _, device := range at.devices {
		f.Set("DeviceAllow", device+" rw")
	}
	if at.loops {
		f.Set("DeviceAllow", "/dev/char/10:237 rwm") // loop-control
		f.Set("DeviceAllow", "block-loop rwm")
	}
	if s.KeepTmp {
		f.Set("Environment", "SYSTEMD_NSPAWN_TMPFS_TMP=0")
	}
	if s.Restart == "on-failure" {
		f.Set("Restart", "on-failure")
		f.Set("RestartSec", 1)
	}
	return f.String()
}

func (s *Spec) nspawnCommand(at site) []string {
	argv := []string{
		at.nspawn, "--quiet", "--keep-unit", "--boot", "--notify-ready=yes", "--kill-signal=SIGRTMIN+4",
		"--settings=no", "--link-journal=no", "--resolv-conf=off",
		"--machine=" + s.Name, "--directory=" + at.merged,
		// At its usual limit on mount events, systemd stalls for half of the boot.
		"--setenv=SYSTEMD_DEFAULT_MOUNT_RATE_LIMIT_BURST=1000",
	}
	if s.MachineID != "" {
		argv = append(argv, "--uuid="+s.MachineID)
	}
	if s.IsClone() {
		argv = append(argv, "--timezone=off")
	}
	argv = slices.Concat(argv, s.Network.nspawnFlags(), s.securityFlags(), s.runtimeFlags(filepath.Join(filepath.Dir(at.merged), "runtime")))
	for _, bind := range s.writableBinds(filepath.Dir(at.merged)) {
		argv = append(argv, "--bind="+bind.paths())
	}
	for _, bind := range at.binds {
		flag := "--bind="
		if bind.ReadOnly {
			flag = "--bind-ro="
		}
		options := ""
		if at.shifted[bind.Host] {
			options = ":idmap"
		}
		bind.Host = at.inside(bind.Host)
		argv = append(argv, flag+bind.paths()+options)
	}
	for _, variable := range s.Env {
		argv = append(argv, "--setenv="+variable)
	}
	masked := slices.Clone(idleUnits)
	if s.KeepTmp {
		argv, masked = append(argv, "--bind-ro=/dev/null:/run/tmpfiles.d/tmp.conf"), append(masked, "tmp.mount")
	}

	// The rest is for the container's systemd.
	argv = append(argv, "--", "systemd.show_status=error")
	if s.HasLink() {
		argv = append(argv, "systemd.wants=systemd-networkd.service")
	}
	if s.LogLevel != "" {
		argv = append(argv, "systemd.log_level="+s.LogLevel)
	}
	for _, unit := range masked {
		argv = append(argv, "systemd.mask="+unit)
	}
	return argv
}

func (s *Spec) portsUnit() string { return "sdme-ports@" + s.Name + ".service" }

// portsService renders the unit that holds the container's published ports. It
// starts before the container, and is stopped when that no longer needs it.
func (s *Spec) portsService(at site) string {
	var f unitfile.File
	f.Comment("Written by sdme at each start.")
	f.Section("Unit")
	f.Set("Description", "published ports of sdme container "+s.Name)
	f.Set("StopWhenUnneeded", "yes")
	f.Set("StartLimitIntervalSec", 0)
	f.Set("CollectMode", "inactive-or-failed")
	f.Set("After", "network.target")
	if !at.embedded {
		f.Words("RequiresMountsFor", at.datadir)
	}
	f.Section("Service")
	f.Set("Type", "notify")
	f.Set("Slice", "system.slice")
	f.Set("KillMode", "mixed") // it runs nft on its way out
	f.Exec("ExecStart", at.mounter, "forward", at.datadir, s.Name)
	return f.String()
}
