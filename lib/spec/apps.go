package spec

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
)

// Apps says which images a container runs. A container has no app, one imported app, or the apps of a
// Kubernetes pod.
type Apps struct {
	// App says that Rootfs holds this app, which runs on AppBase.
	App, AppBase string
	// AppPod is the pod whose network the app joins.
	AppPod string

	Kube bool
	// KubeApps are the pod's apps, and KubeImages their directories in images/.
	KubeApps, KubeImages []string
	// KubeHash is a hash of everything that the pod is made from. KubeUses lists its secrets and
	// config maps, as secret/NAME and configmap/NAME.
	KubeHash  string
	KubeUses  []string
	HasProbes bool
	// Aliases are further host names of the container in its zone.
	Aliases []string
	// Tmpfs are volumes in memory, as NAME or NAME:BYTES.
	Tmpfs []string
	// Grace is how many seconds its apps may take to stop.
	Grace int

	// Workload is only for Create, which stores it. Container.LoadWorkload reads it back.
	Workload app.Workload
	// KeepVolumes tells Create to bind a host directory on each volume that the app declares.
	KeepVolumes bool
}

func (a *Apps) fields() []state.Field {
	return []state.Field{
		state.String("OCI_APP", &a.App), state.String("OCI_BASE", &a.AppBase), state.String("OCI_POD", &a.AppPod),
		state.Bool("KUBE", &a.Kube), state.Strings("KUBE_CONTAINERS", ',', &a.KubeApps),
		state.Strings("KUBE_IMAGES", ',', &a.KubeImages),
		state.String("KUBE_YAML_HASH", &a.KubeHash), state.Strings("KUBE_USES", ',', &a.KubeUses),
		state.Bool("HAS_PROBES", &a.HasProbes),
		state.Strings("ALIASES", ',', &a.Aliases), state.Strings("TMPFS_VOLUMES", ',', &a.Tmpfs),
		state.Int("STOP_GRACE", &a.Grace),
	}
}

func (a *Apps) check() (err error) {
	if len(a.KubeApps) != len(a.KubeImages) {
		return errors.New("KUBE_CONTAINERS and KUBE_IMAGES differ in length")
	}
	for kind, names := range map[string][]string{
		"app": a.AppNames(), "root filesystem": text.List(a.AppBase), "pod": text.List(a.AppPod), "image": a.KubeImages,
	} {
		for _, n := range names {
			err = errors.Join(err, name.Check(kind, n))
		}
	}
	for _, word := range slices.Concat(a.Aliases, a.Tmpfs) {
		if strings.Trim(word, "abcdefghijklmnopqrstuvwxyz0123456789-.:") != "" {
			return fmt.Errorf("%q is not a name", word)
		}
	}
	return err
}

// AppNames lists the container's apps in the order that they start.
func (a *Apps) AppNames() []string { return append(text.List(a.App), a.KubeApps...) }

// BaseFS names the root filesystem that boots. It is empty for a clone of the host, and with NoBoot.
func (s *Spec) BaseFS() string {
	if s.App != "" {
		return s.AppBase
	}
	return s.Rootfs
}

// IsClone reports whether the container is a clone of the host.
func (s *Spec) IsClone() bool { return s.BaseFS() == "" && !s.NoBoot && s.BaseImage == "" }

func (s *Spec) StopGrace() time.Duration { return time.Duration(s.Grace) * time.Second }

// PlaceApp returns an app with the capabilities, network and read-only root that follow from its
// container.
func (s *Spec) PlaceApp(a app.App) app.App {
	a.Capabilities = caps.Without(append(caps.Without(s.AddCaps, a.Capabilities, a.Dropped), a.Capabilities...),
		s.DropCaps)
	a.InPod = s.AppLeavesPod()
	a.OwnNetwork, a.Linked = s.Private || s.Pod != "" || a.InPod, s.HasLink() || s.Nested && s.HasGateway()
	a.Hardened = s.Hardened
	a.Hasty = !a.SharesProcesses // where it is not PID 1, it gets every signal
	if s.RunOf != "" {
		a.StopsWith = s.AppNames()
	}
	a.Mounts = slices.Clone(a.Mounts)
	for _, device := range s.Devices {
		a.Mounts = append(a.Mounts, app.Mount{Source: device.Container, Target: device.Container})
	}
	if s.Run {
		a = s.placeMainApp(a)
	}
	if s.ReadOnly && !a.ReadOnly {
		a.ReadOnly, a.Mounts = true, append([]app.Mount{{Target: "/tmp"}}, a.Mounts...)
	}
	return a
}

// NeededRootFilesystems names the root filesystems that the container is made from.
func (s *Spec) NeededRootFilesystems() []string {
	return append(text.List(s.Rootfs), text.List(s.AppBase)...)
}
