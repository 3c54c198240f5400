// Package app describes the apps of a container, which are OCI images that run as its services. It
// holds the formats and the protocol that the host shares with sdme-agent, which runs each app.
package app

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"sdme/lib/network"
	"sdme/lib/size"
)

// These paths are inside the container.
const (
	// Runtime is a directory that the host fills at each start. It holds the helper binaries, each
	// app's description, and the volumes made of secrets and config maps.
	Runtime = "/run/sdme-apps"
	// Online is a file that appears when the container has its address.
	Online = Runtime + "/online"
	// PodDir is where the pod of --oci-pod has its namespace and name servers.
	PodDir = "/run/sdme-pod"
	// Volumes holds the volumes that the apps of a pod share.
	Volumes = "/oci/volumes"
)

// SharedFiles are the files of the container that are also mounted in each app.
var SharedFiles = []string{"/etc/resolv.conf", "/etc/hosts", "/etc/hostname"}

// DefaultPath is the PATH of an image that sets none.
const DefaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// These placeholders stand in arguments and variables for addresses that are known only once the
// container runs.
const (
	PodIP  = "\x00status.podIP\x00"
	HostIP = "\x00status.hostIP\x00"
)

// Root is where an app's files are in the container.
func Root(name string) string { return "/oci/apps/" + name + "/root" }

// Unit is an app's service in the container.
func Unit(name string) string { return "sdme-oci-" + name + ".service" }

// Workload is everything that a container runs besides its own system. It is stored as JSON under
// these field names. It is kept apart from the state file because it may hold secrets.
type Workload struct {
	Apps []App
	// Files are the volumes that are made of secrets, config maps and the like, by name.
	Files map[string][]File `json:",omitempty"`
	// Folders are the names of the volumes that start empty.
	Folders []string `json:",omitempty"`
	// Hosts are extra lines for /etc/hosts.
	Hosts []string `json:",omitempty"`
}

// File is one file of a volume.
type File struct {
	Path    string
	Content []byte
	Mode    uint32
	GID     int
}

// FilesAt is where a volume of Files is in the container.
func FilesAt(volume string) string { return Runtime + "/volumes/" + volume }

// Role is an app's part in a pod. The zero value is an ordinary app.
type Role string

// An Init app runs to its end before the next one starts. A Sidecar only has to have started.
const (
	Init    Role = "init"
	Sidecar Role = "sidecar"
)

// App is one image's process, and its sandbox.
type App struct {
	Name string
	// Image is the reference that the app was pulled by.
	Image     string
	Argv, Env []string
	// Secret names the variables that must not be shown.
	Secret    []string
	Dir, User string
	Groups    []int
	// OnlyTheseGroups leaves out the groups that the image's /etc/group gives the user.
	OnlyTheseGroups bool `json:",omitempty"`
	Hostname        string
	// Ports and Volumes are the ones that the image declares.
	Ports, Volumes []string
	Mounts         []Mount
	// Journal gives the app journald's sockets as its stdout and stderr, instead of pipes.
	Journal bool
	Main    *Main `json:",omitempty"`

	Lifecycle
	Confinement
	Wiring
}

// Lifecycle is when an app starts and how it ends.
type Lifecycle struct {
	Role Role
	// After names the apps that it waits for.
	After []string
	// Restart is systemd's no, on-failure or always.
	Restart    string
	StopSignal string
	// Grace is the time between the stop signal and SIGKILL. If Hasty is set, that wait is skipped for
	// an app that would never receive the signal, because it is PID 1 and has no handler.
	Grace time.Duration
	Hasty bool

	// Retries, if it is set, is how often a Job's app is restarted after a failure.
	Retries *int `json:",omitempty"`
	// Deadline, if it is set, is how long after the container's start the app is stopped for good.
	Deadline time.Duration `json:",omitempty"`
	// StopsWith names the apps after whose end the container powers off.
	StopsWith                    []string `json:",omitempty"`
	PostStart, PreStop           *Action
	Startup, Liveness, Readiness *Probe
}

// Confinement is what an app may do and use.
type Confinement struct {
	// Dropped lists the capabilities that the app does not get, even if its container has them.
	Capabilities, Dropped                           []string
	NoNewPrivileges, ReadOnly, NoSeccomp, NeverRoot bool
	AppArmorProfile                                 string
	// Hardened leaves only the processes in /proc, and keeps the app from making a file setuid or setgid.
	Hardened             bool `json:",omitempty"`
	Memory, MemoryLow    size.Bytes
	MilliCPUs, CPUWeight int
}

// Wiring is what an app needs to know about the container's network.
type Wiring struct {
	// OwnNetwork is false if the app is in the host's network. Linked says that the container will get
	// an address by DHCP. InPod says that the app joins the network namespace in PodDir.
	OwnNetwork, Linked, InPod bool
	// SharesProcesses puts the app into the namespaces of PauseUnit.
	SharesProcesses bool     `json:",omitempty"`
	Sysctls         []Sysctl `json:",omitempty"`
	DNS             *DNS     `json:",omitempty"`
	// NoNetwork gives the app a network of its own, with only a loopback.
	NoNetwork bool `json:",omitempty"`
	// Peers are host names that should resolve before the app starts.
	Peers []string
	// Relays lead from one port of the container to another.
	Relays []network.Port
}

// Mount makes a path of the container visible to an app.
type Mount struct {
	// Source is empty for a tmpfs. SubPath is resolved within it.
	Source, SubPath, Target string
	// File says that Source is not a directory.
	ReadOnly, File bool
	// Group, if set, becomes the group that owns the volume.
	Group *int
	// Options are the mount options of a tmpfs.
	Options string `json:",omitempty"`
}

// Action is what a hook or a probe does. Exactly one field is set.
type Action struct {
	Exec  []string      `json:",omitempty"`
	HTTP  *HTTP         `json:",omitempty"`
	TCP   *Address      `json:",omitempty"`
	GRPC  *Address      `json:",omitempty"`
	Sleep time.Duration `json:",omitempty"`
}

func (a Action) String() string {
	switch {
	case a.HTTP != nil:
		return fmt.Sprintf("%s %d %s", a.HTTP.Scheme, a.HTTP.Port, a.HTTP.Path)
	case a.TCP != nil:
		return fmt.Sprint("tcp ", a.TCP.Port)
	case a.GRPC != nil:
		return fmt.Sprint("grpc ", a.GRPC.Port)
	}
	return fmt.Sprintf("exec %q", a.Exec)
}

// Address is a host and a port. An empty host means the container itself.
type Address struct {
	Host string
	Port int
	// Service is what a gRPC check asks about.
	Service string
}

// HTTP is a GET request.
type HTTP struct {
	Address
	Scheme, Path string
	Headers      [][2]string
}

// Probe is an Action that is repeated.
type Probe struct {
	Action
	Delay, Period, Timeout time.Duration
	Successes, Failures    int
	// Grace, if set, replaces the app's grace period when this probe causes it to be stopped.
	Grace time.Duration
}

// NeedsProber reports whether the app has a probe or a hook that sdme-probe runs.
func (a *App) NeedsProber() bool {
	remote := func(hook *Action) bool { return hook != nil && hook.HTTP != nil }
	return a.HasProbes() || remote(a.PostStart) || remote(a.PreStop)
}

// HasProbes reports whether any probe is set.
func (a *App) HasProbes() bool { return a.Startup != nil || a.Liveness != nil || a.Readiness != nil }

// PublicEnv returns the environment with the values of secret variables hidden.
func (a *App) PublicEnv() []string {
	env := []string{}
	for _, variable := range a.Env {
		if key, _, _ := strings.Cut(variable, "="); slices.Contains(a.Secret, key) {
			variable = key + "=<secret>"
		}
		env = append(env, showAddresses(variable))
	}
	return env
}

// PublicArgv returns the command with the values of secret variables hidden.
func (a *App) PublicArgv() (argv []string) {
	for _, word := range a.Argv {
		for _, key := range a.Secret {
			if value, _ := Lookup(a.Env, key); value != "" {
				word = strings.ReplaceAll(word, value, "<secret>")
			}
		}
		argv = append(argv, showAddresses(word))
	}
	return argv
}

func showAddresses(s string) string {
	return strings.NewReplacer(PodIP, "<status.podIP>", HostIP, "<status.hostIP>").Replace(s)
}

// Read reads an app's Description, from within its container.
func Read(name string) (a *App, err error) {
	description, err := os.ReadFile(Description(name))
	if err == nil {
		err = json.Unmarshal(description, &a)
	}
	return a, err
}

// Description is the file in the container that holds an App.
func Description(name string) string { return path.Join(Runtime, name+".json") }

// Merge joins environments. A variable that is repeated keeps its first position and its last value.
func Merge(envs ...[]string) []string {
	merged, places := []string{}, map[string]int{}
	for _, variable := range slices.Concat(envs...) {
		key, _, _ := strings.Cut(variable, "=")
		if at, seen := places[key]; seen {
			merged[at] = variable
		} else {
			places[key], merged = len(merged), append(merged, variable)
		}
	}
	return merged
}

// Lookup returns a variable's value in a merged environment.
func Lookup(env []string, key string) (string, bool) {
	for _, variable := range env {
		if value, ok := strings.CutPrefix(variable, key+"="); ok {
			return value, true
		}
	}
	return "", false
}
