// Package pod manages the network namespaces that containers share.
//
// A pod is two units on the host. One holds its namespace, and the other its veth and DHCP lease. A
// container's unit wants both, so they start at boot without any sdme command.
package pod

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/lock"
	"sdme/lib/name"
	"sdme/lib/network"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Unit returns the name of the unit that holds a pod's namespace.
func Unit(pod string) string { return "sdme-pod@" + pod + ".service" }

// LinkUnit returns the name of the unit that holds a pod's veth, if it is attached.
func LinkUnit(pod string) string { return "sdme-pod-net@" + pod + ".service" }

// Namespace is the service manager's path of a pod's network namespace.
func Namespace(pod string) string { return "/run/sdme/pods/" + pod + "/netns" }

// ResolvConf is the service manager's path of the name servers in a pod's lease.
func ResolvConf(pod string) string { return "/run/sdme/pods/" + pod + "/resolv.conf" }

// Store manages the pods of one data directory.
type Store struct {
	Config *config.Config
	Host   *host.Host
}

// Link says how a pod is attached. Mode is "veth", "zone", or empty if it is not attached.
type Link struct{ Mode, Zone string }

// Check fails unless the mode and the zone fit together.
func (l Link) Check() error {
	switch {
	case l.Mode == "zone" && l.Zone == "":
		return errors.New("the zone's name is missing")
	case l.Mode == "zone":
		return network.CheckName("zone", l.Zone, name.MaxLength)
	case l.Mode != "" && l.Mode != "veth":
		return fmt.Errorf("%q is neither veth nor zone", l.Mode)
	case l.Zone != "":
		return errors.New("only the mode zone takes a zone's name")
	}
	return nil
}

// Pod is one pod as it was when it was looked up.
type Pod struct {
	Name    string
	Created int64
	Link

	store Store
	file  state.File
}

func (p *Pod) fields() []state.Field {
	return []state.Field{state.Int("CREATED", &p.Created), state.String("NET_MODE", &p.Mode),
		state.String("NET_ZONE", &p.Zone)}
}

// Dir is a pod's directory in the data directory.
func (s Store) Dir(pod string) string { return datadir.Dir(s.Config.Datadir).Pod(pod) }

// Handle identifies the pod that has a name now.
func (s Store) Handle(pod string) datadir.Handle { return datadir.NewHandle(pod, s.Dir(pod)) }

func (s Store) statePath(pod string) string { return filepath.Join(s.Dir(pod), "state") }

// HostLink is the name of the host's end of the pod's veth. It has a dot, which no container's name
// has.
func (p *Pod) HostLink() string {
	if p.Mode == "zone" {
		return network.LinkName("vb-pod.", p.Name)
	}
	return network.LinkName("ve-pod.", p.Name)
}

// Names lists the pods in order.
func (s Store) Names() ([]string, error) { return name.InDirectory(s.Dir("")) }

func (s Store) missing(pod string) error {
	if err := name.Check("pod", pod); err != nil {
		return err
	} else if _, err := os.Lstat(s.Dir(pod)); err == nil {
		return nil
	}
	names, _ := s.Names() // they are only needed for a suggestion
	err := fault.Errorf("no pod is named %q", pod).Hint("make it: sdme pod new %s", pod)
	if near := text.Nearest(pod, names); near != "" {
		err = err.Hint("did you mean %s?", near)
	}
	return err
}

// Get reads a pod.
func (s Store) Get(pod string) (p *Pod, err error) {
	if err := s.missing(pod); err != nil {
		return nil, err
	}
	p = &Pod{Name: pod, store: s}
	if p.file, err = state.Read(s.statePath(pod), p.fields()...); err == nil {
		err = p.Check()
	}
	if err != nil {
		return nil, fault.Errorf("pod %q is broken: %w", pod, err).
			Hint("remove it, and make it again: sdme pod rm -f %s", pod)
	}
	return p, nil
}

// Lock locks a pod that exists.
func (s Store) Lock(ctx context.Context, pod string, mode lock.Mode) (*lock.Lock, error) {
	if err := name.Check("pod", pod); err != nil {
		return nil, err
	}
	held, err := lock.In(s.Config.Datadir).Take(ctx, datadir.LockPod, pod, mode)
	if err == nil {
		if err = s.missing(pod); err != nil {
			held.Release()
		}
	}
	return held, err
}

// Create stores a pod that is not attached. The lock that it returns is exclusive.
func (s Store) Create(ctx context.Context, pod string) (*Pod, *lock.Lock, error) {
	if err := name.Check("pod", pod); err != nil {
		return nil, nil, err
	}
	held, err := lock.In(s.Config.Datadir).Take(ctx, datadir.LockPod, pod, lock.Exclusive)
	if err != nil {
		return nil, nil, err
	}
	p := &Pod{Name: pod, Created: time.Now().Unix(), store: s, file: state.File{}}
	if err := p.build(); err != nil {
		held.Release()
		return nil, nil, err
	}
	return p, held, nil
}

func (p *Pod) build() error {
	if p.store.missing(p.Name) == nil {
		return fault.Errorf("pod %q already exists", p.Name).Hint("choose another name")
	}
	staged, err := txn.Begin(p.store.Dir(p.Name), "create")
	if err != nil {
		return err
	}
	defer staged.Abort()
	if err := p.file.Write(filepath.Join(staged.Path, "state"), p.fields()...); err != nil {
		return err
	}
	if err := staged.Rename(); err != nil {
		return err
	}
	return p.installUnits()
}

// SetLink stores how the pod is attached.
func (p *Pod) SetLink(link Link) error {
	p.Link = link
	return p.file.Write(p.store.statePath(p.Name), p.fields()...)
}

// Remove stops a pod's units and deletes it, even if it is damaged. The caller holds its lock.
func (s Store) Remove(ctx context.Context, pod string) error {
	bus, err := s.Host.Bus(ctx)
	for _, unit := range []string{LinkUnit(pod), Unit(pod)} {
		if bus != nil && err == nil {
			err = bus.StopAndWait(ctx, unit)
		}
		if err != nil && !errors.Is(err, host.ErrDown) {
			return err
		}
		if err := tree.RemoveAll(filepath.Join(s.Host.UnitDir(), unit)); err != nil {
			return err
		}
	}
	return txn.Discard(s.Dir(pod))
}
