package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/network"
	"sdme/lib/tree"
)

// These are the few fields that generate writes.
type (
	podOut struct {
		APIVersion string `yaml:"apiVersion"`
		Kind       string
		Metadata   struct{ Name string }
		Spec       struct {
			RestartPolicy string `yaml:"restartPolicy"`
			HostNetwork   bool   `yaml:"hostNetwork,omitempty"`
			HostUsers     *bool  `yaml:"hostUsers,omitempty"`
			Containers    []containerOut
			Volumes       []volumeOut `yaml:",omitempty"`
		}
	}
	containerOut struct {
		Name, Image  string
		Env          []struct{ Name, Value string } `yaml:",omitempty"`
		Ports        []portOut                      `yaml:",omitempty"`
		VolumeMounts []mountOut                     `yaml:"volumeMounts,omitempty"`
		Resources    struct {
			Limits struct {
				CPU, Memory string `yaml:",omitempty"`
			}
		} `yaml:",omitempty"`
		Security struct {
			AllowPrivilegeEscalation *bool `yaml:"allowPrivilegeEscalation,omitempty"`
			ReadOnly                 bool  `yaml:"readOnlyRootFilesystem,omitempty"`
			Capabilities             struct {
				Add, Drop []string `yaml:",omitempty"`
			} `yaml:",omitempty"`
		} `yaml:"securityContext,omitempty"`
	}
	portOut struct {
		ContainerPort uint16 `yaml:"containerPort"`
		HostPort      uint16 `yaml:"hostPort,omitempty"`
		HostIP        string `yaml:"hostIP,omitempty"`
		Protocol      string
	}
	mountOut struct {
		Name      string
		MountPath string `yaml:"mountPath"`
		ReadOnly  bool   `yaml:"readOnly,omitempty"`
	}
	volumeOut struct {
		Name     string
		HostPath struct{ Path string } `yaml:"hostPath"`
	}
)

func generateVerb() cli.Verb {
	return cli.Verb{
		Name: "generate", Summary: "Write Pod YAML for containers that run an imported app",
		Args:  "@state",
		Usage: "CONTAINER...", MinArgs: 1, MaxArgs: cli.Many,
		About: `
Volumes and binds become hostPath volumes, so that the pod finds the same data
on this machine.`,
		Examples: "sudo sdme kube generate web db > app.yaml",
		Run: func(_ context.Context, env *cli.Env, names []string) (err error) {
			pods := make([]podOut, len(names))
			for i, name := range names {
				if pods[i], err = generate(env, name); err != nil {
					return err
				}
			}
			out := yaml.NewEncoder(os.Stdout)
			out.SetIndent(2)
			for _, pod := range pods {
				if err == nil {
					err = out.Encode(pod)
				}
			}
			if err != nil {
				return err
			}
			return out.Close()
		},
	}
}

func generate(env *cli.Env, name string) (pod podOut, err error) {
	c, err := env.Containers.Find(name)
	if err != nil {
		return pod, err
	} else if c.Unreadable == nil && c.App == "" {
		return pod, fault.Errorf("%q runs no imported app", c.Name).
			Hint("generate is for containers made with -r APP; a pod has its manifest already")
	}
	w, err := c.LoadWorkload()
	if damage := c.Damage(); damage != nil {
		return pod, damage
	} else if err != nil {
		return pod, err
	}
	imported, err := env.Catalog.App(c.Rootfs)
	if err != nil {
		return pod, err
	} else if imported == nil {
		return pod, fmt.Errorf("%q holds no app", c.Rootfs)
	}
	a, out := w.Apps[0], containerOut{Name: strings.ToLower(c.App), Image: imported.Source}
	if !strings.Contains(out.Image, "/") || strings.HasPrefix(out.Image, "/") || strings.Contains(out.Image, "://") {
		out.Image = strings.ToLower(c.Rootfs)
		env.Warnf("%s came from no registry; push it, and name it as the image: sdme fs push fs:%[1]s REFERENCE",
			c.Rootfs)
	}
	config, err := app.ParseConfig(imported.Config)
	for _, variable := range a.Env {
		if key, value, _ := strings.Cut(variable, "="); !slices.Contains(config.Env, variable) {
			// Kubernetes would expand $(NAME), and take $$ for $.
			out.Env = append(out.Env,
				struct{ Name, Value string }{key, strings.NewReplacer("$(", "$$(", "$$", "$$$$").Replace(value)})
		}
	}
	out.Ports = ports(c.Ports, a.Ports)
	for _, bind := range c.Binds {
		if tree.Within(bind.Container, app.Root(c.App)) {
			volume := volumeOut{Name: fmt.Sprint("volume-", len(pod.Spec.Volumes)+1)}
			volume.HostPath.Path = bind.Host
			pod.Spec.Volumes = append(pod.Spec.Volumes, volume)
			out.VolumeMounts = append(out.VolumeMounts,
				mountOut{volume.Name, strings.TrimPrefix(bind.Container, app.Root(c.App)), bind.ReadOnly})
		}
	}
	confine(&out, c, a)
	pod.APIVersion, pod.Kind, pod.Metadata.Name = "v1", "Pod", strings.ToLower(c.Name)
	pod.Spec.Containers, pod.Spec.HostNetwork = []containerOut{out}, !c.Private && c.Pod+c.AppPod == ""
	if pod.Spec.RestartPolicy = "Never"; c.Restart == "on-failure" {
		pod.Spec.RestartPolicy = "OnFailure"
	}
	if c.Userns && !pod.Spec.HostNetwork { // Kubernetes does not allow both
		pod.Spec.HostUsers = new(false)
	}
	return pod, err
}

func ports(published []network.Port, declared []string) (out []portOut) {
	for _, port := range published {
		out = append(out, portOut{
			ContainerPort: port.Container, HostPort: port.Host, Protocol: strings.ToUpper(port.Protocol),
		})
		if port.Address.IsValid() {
			out[len(out)-1].HostIP = port.Address.String()
		}
	}
	for _, spelled := range declared {
		if port, err := network.ParsePort(spelled); err == nil &&
			!slices.ContainsFunc(published, func(p network.Port) bool { return p.Container == port.Container }) {
			out = append(out, portOut{ContainerPort: port.Container, Protocol: strings.ToUpper(port.Protocol)})
		}
	}
	return out
}

func confine(out *containerOut, c *container.Container, a app.App) {
	if c.Memory != 0 {
		out.Resources.Limits.Memory = fmt.Sprint(int64(c.Memory)>>10, "Ki")
	}
	if c.CPUs != 0 {
		out.Resources.Limits.CPU = c.CPUs.String()
	}
	if out.Security.ReadOnly = c.ReadOnly; c.NoNewPrivileges {
		out.Security.AllowPrivilegeEscalation = new(false)
	}
	short := func(names []string) []string {
		return strings.Fields(strings.ReplaceAll(strings.Join(names, " "), "CAP_", ""))
	}
	out.Security.Capabilities.Add = short(caps.Without(c.AddCaps, a.Capabilities))
	out.Security.Capabilities.Drop = short(caps.Without(a.Capabilities, caps.Without(a.Capabilities, c.DropCaps)))
}
