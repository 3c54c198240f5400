package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/size"
)

const broken = "broken"

// row is a container in the JSON output. Every field is always present.
type row struct {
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

	apps []app.App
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
func describe(ctx context.Context, env *cli.Env, c *container.Container, status container.Status) row {
	r := row{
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
	workload, err := c.LoadWorkload()
	for _, a := range workload.Apps {
		r.Apps = append(r.Apps, ociApp{a.Name, a.PublicEnv(), cli.NonNil(a.Ports), cli.NonNil(a.Volumes)})
	}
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

func (r row) diskCell() string {
	if r.DiskUsed == nil {
		return r.Limits.Disk
	}
	return size.Bytes(*r.DiskUsed).Human() + "/" + r.Limits.Disk
}

func (r row) kubeCell() string {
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
