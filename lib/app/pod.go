package app

import (
	"fmt"
	"slices"
	"strings"

	"sdme/lib/caps"
	"sdme/lib/unitfile"
)

// Sysctl is a kernel parameter of a pod's network or IPC namespace.
type Sysctl struct {
	// File is its path below /proc/sys.
	File, Value string
}

// DNS is a pod's dnsConfig.
type DNS struct {
	Servers, Searches, Options []string
	// Alone leaves out the container's own settings.
	Alone bool
}

// ResolvConf adds the settings to those of a resolv.conf. An option replaces one of the same name.
func (d *DNS) ResolvConf(own string) string {
	lines := map[string][]string{}
	for line := range strings.Lines(own) {
		if fields := strings.Fields(line); len(fields) > 1 && !d.Alone {
			lines[fields[0]] = append(lines[fields[0]], fields[1:]...)
		}
	}
	lines["options"] = slices.DeleteFunc(lines["options"], func(old string) bool {
		name, _, _ := strings.Cut(old, ":")
		return slices.ContainsFunc(d.Options, func(option string) bool {
			return strings.HasPrefix(option+":",
				name+":")
		})
	})
	var out strings.Builder
	for _, server := range append(lines["nameserver"], caps.Without(d.Servers, lines["nameserver"])...) {
		fmt.Fprintln(&out, "nameserver", server)
	}
	for _, list := range [][]string{
		slices.Concat([]string{"search"}, lines["search"], caps.Without(d.Searches, lines["search"])),
		slices.Concat([]string{"options"}, lines["options"], d.Options),
	} {
		if len(list) > 1 {
			fmt.Fprintln(&out, strings.Join(list, " "))
		}
	}
	return out.String()
}

// GaveUp is the exit code of an agent whose app must not be restarted, whatever its policy.
const GaveUp = 111

// PauseUnit holds the PID and IPC namespaces of a pod whose apps share them. They are mounted in
// PauseDir, as pid and ipc.
const (
	PauseUnit = "sdme-pause.service"
	PauseDir  = "/run/sdme-pause"
)

// PauseService renders PauseUnit.
func PauseService() string {
	var f unitfile.File
	f.Comment("Written by sdme at each start.")
	f.Section("Unit")
	f.Set("Description", "namespaces that the apps share")
	f.Section("Service")
	f.Set("Type", "notify")
	f.Exec("ExecStart", Runtime+"/sdme-agent", "pause")
	f.Set("KillMode", "mixed")
	return f.String()
}
