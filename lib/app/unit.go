package app

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"sdme/lib/caps"
	"sdme/lib/unitfile"
)

// agentNeeds are the capabilities that the agent needs to build a sandbox. It drops those that the app
// should not have before it enters the sandbox.
var agentNeeds = strings.Fields("CAP_SYS_ADMIN CAP_SYS_CHROOT CAP_SETPCAP CAP_SETUID CAP_SETGID CAP_KILL CAP_CHOWN " +
	"CAP_DAC_OVERRIDE CAP_FOWNER CAP_FSETID CAP_NET_ADMIN")

// DeniedCalls are the groups of system calls that an app may not make.
var DeniedCalls = strings.Fields("@cpu-emulation @module @obsolete @raw-io @reboot @swap")

// RestartPolicy is the value of the unit's Restart=.
func (a *App) RestartPolicy() string {
	if a.Retries != nil {
		return "on-failure"
	}
	return a.Restart
}

// Service renders the app's unit. The unit does not contain the command or the environment, which may
// be secret.
func (a *App) Service() string {
	var f unitfile.File
	f.Comment("Written by sdme at each start.")
	f.Section("Unit")
	f.Set("Description", "app "+a.Name)
	f.Set("StartLimitIntervalSec", 0) // the agent itself waits between restarts
	// An app has a root of its own, so it starts beside the rest of the boot.
	f.Set("DefaultDependencies", "no")
	f.Set("After", "local-fs.target systemd-journald.socket systemd-sysctl.service network.target")
	f.Set("Conflicts", "shutdown.target")
	f.Set("Before", "shutdown.target")
	if a.Main != nil {
		f.Set("SuccessAction", "poweroff")
		f.Set("FailureAction", "poweroff")
	}
	for _, earlier := range a.After {
		f.Set("After", Unit(earlier)) // which also makes this app stop first
	}
	if a.SharesProcesses {
		f.Set("Requires", PauseUnit)
		f.Set("After", PauseUnit)
	}
	f.Section("Service")
	f.Exec("ExecStart", Runtime+"/sdme-agent", "app", a.Name)
	f.Set("Restart", a.RestartPolicy())
	f.Set("RestartPreventExitStatus", GaveUp)
	f.Set("RestartSec", 0)
	f.Set("KillMode", "mixed")
	f.Set("OOMPolicy", "continue")
	f.Set("TimeoutStopSec", int((a.Grace + 5*time.Second).Seconds()))
	f.Set("RuntimeDirectory", strings.TrimPrefix(Dir(a.Name), "/run/"))
	f.Set("RuntimeDirectoryMode", "0700")
	f.Set("RuntimeDirectoryPreserve", "yes")
	f.Set("SyslogIdentifier", a.Name)
	f.Set("SyslogLevelPrefix", "no")
	f.Set("LogRateLimitIntervalSec", 0)
	f.Set("IgnoreSIGPIPE", "no")
	f.Set("LimitNOFILE", 1<<20)
	f.Set("TasksMax", "infinity")
	f.Set("CapabilityBoundingSet",
		strings.Join(slices.Concat(a.Capabilities, caps.Without(agentNeeds, a.Capabilities)), " "))
	if a.NoNewPrivileges {
		f.Set("NoNewPrivileges", "yes")
	}
	if !a.NoSeccomp {
		f.Set("SystemCallFilter", "~"+strings.Join(DeniedCalls, " "))
		f.Set("SystemCallErrorNumber", "EPERM")
		f.Set("LockPersonality", "yes")
	}
	if a.Memory != 0 {
		f.Set("MemoryMax", int64(a.Memory))
		f.Set("MemorySwapMax", 0)
	}
	if a.MemoryLow != 0 {
		f.Set("MemoryLow", int64(a.MemoryLow))
	}
	if a.MilliCPUs != 0 {
		f.Set("CPUQuota", fmt.Sprintf("%.1f%%", float64(a.MilliCPUs)/10))
	}
	if a.CPUWeight != 0 {
		f.Set("CPUWeight", a.CPUWeight)
	}
	return f.String()
}
