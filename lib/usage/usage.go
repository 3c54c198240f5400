// Package usage answers one question for every command that removes or replaces something: what
// depends on it? It reads state files leniently, because a container that is damaged, or was made
// by a newer release, still needs what it refers to.
package usage

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Kind is a kind of thing in the data directory.
type Kind string

// These can be depended on.
const (
	Rootfs    Kind = "fs"
	Image     Kind = "image"
	Pod       Kind = "pod"
	Volume    Kind = "volume"
	Secret    Kind = "secret"
	ConfigMap Kind = "configmap"
)

// These depend on them.
const (
	Container Kind = "container"
	// Replaced is the old version of a Kubernetes pod, which kube apply has set aside.
	Replaced Kind = "replaced"
	VM       Kind = "vm"
	// App is a root filesystem that holds an app, and names the base that it runs on.
	App Kind = "app"
)

// User is something that depends on another thing.
type User struct {
	Kind Kind
	Name string
	// Unknown says that its state cannot be read, so that it may depend on anything.
	Unknown bool
}

// Users is a list of the things that depend on something.
type Users []User

type thing struct {
	kind Kind
	name string
}

// Index is what depended on what at the time of the Scan.
type Index struct {
	dir     datadir.Dir
	users   map[thing]Users
	unknown map[Kind]Users
	// binds maps the host path of each bind mount to the containers that have it.
	binds map[string]Users
}

// Scan reads the data directory. appBases maps the root filesystems that hold apps to their
// bases; it may be nil if the caller does not ask about root filesystems.
func Scan(dir datadir.Dir, appBases map[string]string) (*Index, error) {
	x := &Index{dir: dir, users: map[thing]Users{}, unknown: map[Kind]Users{}, binds: map[string]Users{}}
	// A container that is set aside or put back during the scan is seen by one of the three passes.
	before, err1 := dir.ReplacedContainers()
	x.addReplaced(before)
	containers, err2 := dir.Containers()
	for _, n := range containers {
		content, err := text.ReadFile(dir.State(n))
		if err != nil && dir.HasContainer(n) { // it may have been created this moment
			content, err = text.ReadFile(dir.State(n))
		}
		if err == nil || dir.HasContainer(n) {
			x.addContainer(User{Kind: Container, Name: n}, content)
		}
	}
	after, err3 := dir.ReplacedContainers()
	x.addReplaced(after)
	vms, err4 := name.InDirectory(dir.VM(""))
	for _, vm := range vms {
		content, _ := text.ReadFile(filepath.Join(dir.VM(vm), "state")) // unreadable counts as empty
		if x.add(User{Kind: VM, Name: vm}, Rootfs, state.Salvage(content, "ROOTFS", ',')) == 0 &&
			datadir.Exists(dir.VM(vm)) {
			x.addUnknown(User{Kind: VM, Name: vm}, Rootfs)
		}
	}
	for fs, base := range appBases {
		x.add(User{Kind: App, Name: fs}, Rootfs, []string{base})
	}
	return x, errors.Join(err1, err2, err3, err4)
}

func (x *Index) addReplaced(names []string) {
	for _, n := range names {
		if content, err := text.ReadFile(filepath.Join(x.dir.Replaced(n), datadir.ReplacedState)); !tree.Absent(err) {
			x.addContainer(User{Kind: Replaced, Name: n}, content)
		}
	}
}

func (x *Index) addContainer(user User, content string) {
	for key, kind := range map[string]Kind{
		"ROOTFS": Rootfs, "OCI_BASE": Rootfs, "KUBE_IMAGES": Image, "BASE_IMAGE": Image, "POD": Pod, "OCI_POD": Pod,
	} {
		x.add(user, kind, state.Salvage(content, key, ','))
	}
	for _, use := range state.Salvage(content, "KUBE_USES", ',') {
		kind, n, _ := strings.Cut(use, "/")
		x.add(user, Kind(kind), []string{n})
	}
	for _, bind := range state.Salvage(content, "BINDS", '|') {
		// The colon ends the host's path, unless it is escaped.
		path, _, _ := strings.Cut(strings.NewReplacer(`\\`, `\`, `\:`, ":", ":", "\x00").Replace(bind), "\x00")
		x.binds[path] = append(x.binds[path], user)
	}
	if len(state.Salvage(content, "NAME", ',')) == 0 {
		x.addUnknown(user, Rootfs, Image, Pod, Volume, Secret, ConfigMap)
	} else if _, err := state.Parse(content); err != nil {
		x.addUnknown(user, Volume, Secret, ConfigMap) // these cannot be made again, so any doubt keeps them
	}
}

func (x *Index) add(user User, kind Kind, names []string) int {
	for _, n := range names {
		x.users[thing{kind, n}] = append(x.users[thing{kind, n}], user)
	}
	return len(names)
}

func (x *Index) addUnknown(user User, kinds ...Kind) {
	user.Unknown = true
	for _, kind := range kinds {
		x.unknown[kind] = append(x.unknown[kind], user)
	}
}

// Of lists what depends, or may depend, on a thing.
func (x *Index) Of(kind Kind, name string) Users {
	users := slices.Clone(x.users[thing{kind, name}])
	if kind == Volume || kind == Secret || kind == ConfigMap {
		path := x.dir.Path(string(kind)+"s", name)
		for source, binders := range x.binds {
			if tree.Within(realPath(source), realPath(path)) || tree.Within(realPath(path), realPath(source)) {
				users = append(users, binders...)
			}
		}
	}
	slices.SortFunc(users, func(a, b User) int {
		return strings.Compare(a.Name+" "+string(a.Kind), b.Name+" "+string(b.Kind))
	})
	return append(slices.Compact(users), x.unknown[kind]...)
}

func realPath(path string) string {
	if real, err := filepath.EvalSymlinks(path); err == nil {
		return real
	}
	return path
}

// Names lists the users of one kind that are known for certain.
func (users Users) Names(kind Kind) (names []string) {
	for _, user := range users {
		if user.Kind == kind && !user.Unknown {
			names = append(names, user.Name)
		}
	}
	return names
}

// Refusal is the error for removing or replacing a root filesystem, image or pod that has these users.
// It is nil if there are none.
func (users Users) Refusal(kind Kind, name string) error {
	is := fmt.Sprintf("%q is the %s of", name, map[Kind]string{Rootfs: "root filesystem", Pod: "pod",
		Image: "image"}[kind])
	if names := users.Names(Container); len(names) > 0 {
		pronoun := "them"
		if len(names) == 1 {
			pronoun = "it"
		}
		return fault.Errorf("%s %s", is, text.And(names)).
			Hint("remove %s first: sdme rm %s", pronoun, text.Shell(names...))
	}
	if names := users.Names(Replaced); len(names) > 0 {
		return fault.Errorf("%s the old version of %s, which kube apply has set aside", is, text.And(names)).
			Hint("put that back first: sdme fs gc")
	}
	if names := users.Names(VM); len(names) > 0 {
		return fault.Errorf("%q is under the kept state of %s", name, text.And(names)).
			Hint("first run: sdme vm rm %s", text.Shell(names...))
	}
	if names := users.Names(App); len(names) > 0 {
		return fault.Errorf("%q is the base of %s", name, text.And(names)).
			Hint("first run: sdme fs rm %s", text.Shell(names...))
	}
	if len(users) == 0 {
		return nil
	}
	remove := map[Kind]string{VM: "vm rm", Container: "rm", Replaced: "kube delete"}[users[0].Kind]
	return fault.Errorf("%q may be in use by %s, whose state file cannot be read", name, users[0].Name).
		Hint("repair that file, or first run: sdme %s %s", remove, users[0].Name)
}
