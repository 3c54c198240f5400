// Package overview describes containers, for ps and inspect.
package overview

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	libnetwork "sdme/lib/network"
	"sdme/lib/size"
)

const broken = "broken"

// Row is a container in the JSON output. Every field is always present.
type Row struct {
	Name      string           `json:"name"`
	Status    container.Status `json:"status"`
	Health    string           `json:"health"`
	OS        string           `json:"os"`
	Rootfs    string           `json:"rootfs"`
	Userns    bool             `json:"userns"`
	Enabled   bool             `json:"enabled"`
	Binds     []string         `json:"binds"`
	Submounts []string         `json:"submounts"`
	Addresses []string         `json:"addresses"`
	DiskUsed  *int64           `json:"disk_used"`
	Network   network          `json:"network"`
	Limits    limits           `json:"limits"`
	Apps      []ociApp         `json:"oci_apps"`
	Kube      *kube            `json:"kube"`
	// Image is what the container was made from. It is empty for a clone of the host.
	Image   string `json:"image"`
	Created int64  `json:"created"`
	// ExitCode is set for a container of sdme run whose app has ended.
	ExitCode *int `json:"exit_code"`

	apps  []app.App
	ports []libnetwork.Port
	// gone says that it was removed while it was being looked at.
	gone bool
}

type network struct {
	Private bool     `json:"private_network"`
	Veth    bool     `json:"network_veth"`
	Bridge  string   `json:"network_bridge"`
	Zone    string   `json:"network_zone"`
	Ports   []string `json:"ports"`
	Pod     string   `json:"pod"`
	OCIPod  string   `json:"oci_pod"`
	Allow   []string `json:"allow"`
}

type limits struct {
	Memory    string `json:"memory"`
	CPUs      string `json:"cpus"`
	CPUWeight string `json:"cpu_weight"`
	Disk      string `json:"disk"`
}

type ociApp struct {
	Name    string   `json:"name"`
	Env     []string `json:"env"`
	Ports   []string `json:"ports"`
	Volumes []string `json:"volumes"`
}

type kube struct {
	YAMLHash  string `json:"yaml_hash"`
	HasProbes bool   `json:"has_probes"`
}

// describe fills in what can be known without asking the container.
func describe(ctx context.Context, env *cli.Env, c *container.Container, status container.Status) Row {
	r := Row{
		Name: c.Name, Status: status, Health: "ok", OS: c.OS().String(), Rootfs: c.Rootfs, Enabled: c.Enabled,
		Userns: c.Userns,
		Binds:  toText(c.Binds), Submounts: cli.NonNil(c.Submounts), Addresses: []string{}, Apps: []ociApp{},
		DiskUsed: c.DiskUsed(ctx),
		Network: network{
			Private: c.Private, Veth: c.Veth, Bridge: c.Bridge, Zone: c.Zone, Pod: c.Pod, OCIPod: c.AppPod,
			Ports: toText(c.Ports), Allow: cli.NonNil(c.Allow),
		},
	}
	r.Limits.Memory, r.Limits.CPUs, r.Limits.CPUWeight, r.Limits.Disk = c.Limits.Strings()
	r.Created, r.ports = c.Created, c.Ports
	if exit := c.LastExit(); exit != nil && !status.Up() {
		r.ExitCode = &exit.Code
	}
	workload, err := c.LoadWorkload()
	var images []string
	for _, a := range workload.Apps {
		if c.Run {
			a = c.PlaceApp(a)
		}
		if c.Run || c.Kube {
			images = append(images, a.Image)
		}
		r.Apps = append(r.Apps, ociApp{a.Name, a.PublicEnv(), cli.NonNil(a.Ports), cli.NonNil(a.Volumes)})
	}
	r.Image = cmp.Or(strings.Join(slices.Compact(images), ","), c.Rootfs)
	if r.apps = workload.Apps; c.Kube {
		r.Kube = &kube{c.KubeHash, c.HasProbes}
	}
	if damage := c.Damage(); damage != nil {
		err = damage
	}
	if errors.Is(err, container.ErrNotFound) {
		r.gone = true
	} else if err != nil {
		r.Health = broken
		env.Warnf("%v", err)
	} else if status == container.Failed {
		r.Health = "unknown"
	}
	return r
}

func toText[T fmt.Stringer](items []T) []string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = item.String()
	}
	return words
}

// PortsCell lists the published ports.
func (r Row) PortsCell() string { return strings.Join(libnetwork.SpellPorts(r.ports), ",") }

// ExitCell is the exit code, if there is one.
func (r Row) ExitCell() string {
	if r.ExitCode == nil {
		return ""
	}
	return strconv.Itoa(*r.ExitCode)
}

// AgeCell is the time since the container was created, in its largest unit.
func (r Row) AgeCell() string {
	age := max(time.Now().Unix()-r.Created, 0)
	switch {
	case r.Created == 0:
		return ""
	case age < 120:
		return fmt.Sprint(age, "s")
	case age < 2*3600:
		return fmt.Sprint(age/60, "m")
	case age < 48*3600:
		return fmt.Sprint(age/3600, "h")
	}
	return fmt.Sprint(age/(24*3600), "d")
}

// DiskCell says how full a capped disk is.
func (r Row) DiskCell() string {
	if r.DiskUsed == nil {
		return r.Limits.Disk
	}
	return size.Bytes(*r.DiskUsed).Human() + "/" + r.Limits.Disk
}

// KubeCell lists the apps of a pod.
func (r Row) KubeCell() string {
	if r.Kube == nil {
		return ""
	}
	var names []string
	for _, a := range r.apps {
		names = append(names, a.Name)
	}
	return "kube:" + strings.Join(names, ",")
}

// appHealth returns the health of a container whose system is running, according to its apps.
func appHealth(apps []app.App, statuses map[string]app.Status) string {
	if status := statuses[apps[0].Name]; apps[0].Main != nil {
		switch {
		case !status.Running && status.Endings > 0:
			return "degraded" // it is waiting to be restarted
		case !apps[0].HasHealthcheck():
			return "ok"
		case status.Ready:
			return "ready"
		case status.Unhealthy:
			return "not-ready"
		}
		return "starting"
	}
	if slices.ContainsFunc(apps, func(a app.App) bool { return a.Readiness != nil }) {
		if slices.ContainsFunc(apps, func(a app.App) bool { return a.Role != app.Init && !statuses[a.Name].Ready }) {
			return "not-ready"
		}
		return "ready"
	}
	if slices.ContainsFunc(apps, func(a app.App) bool { return statuses[a.Name].Problem != "" }) {
		return "degraded"
	} else if slices.ContainsFunc(apps, func(a app.App) bool { return !statuses[a.Name].Started }) {
		return "starting"
	}
	return "ok"
}
