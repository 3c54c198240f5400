package container

import (
	"context"

	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/netfiles"
	"sdme/lib/pid1"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// Shelved is a container that is set aside.
//
// Deprecated: Use Replaced.
type Shelved struct {
	replaced *Replaced
	_        []byte // the released type was not comparable
}

// Shelve sets the container aside.
//
// Deprecated: Use SetAside.
func (c *Container) Shelve(ctx context.Context) (*Shelved, error) {
	replaced, err := c.SetAside(ctx)
	if err != nil {
		return nil, err
	}
	return &Shelved{replaced: replaced}, nil
}

// Drop deletes the container. It does nothing if s is nil.
//
// Deprecated: Use Replaced.Discard.
func (s *Shelved) Drop() {
	if s != nil {
		_ = s.replaced.Discard()
	}
}

// Restore puts the container back.
//
// Deprecated: Use Replaced.Restore.
func (s *Shelved) Restore(ctx context.Context) (*Container, error) { return s.replaced.Restore(ctx) }

// Deprecated: Use the types of the same names in package spec.
type (
	Spec     = spec.Spec
	Bind     = spec.Bind
	Network  = spec.Network
	Limits   = spec.Limits
	CPUs     = spec.CPUs
	Security = spec.Security
	Apps     = spec.Apps
)

// Deprecated: Use layer.Layer.
type Layer = layer.Layer

// Deprecated: Use datadir.Notes.
type Notes = datadir.Notes

// Deprecated: Use spec.DefaultProfile.
const DefaultProfile = spec.DefaultProfile

// Deprecated: Use spec.ParseBind.
func ParseBind(s string) (Bind, error) { return spec.ParseBind(s) }

// Deprecated: Use spec.ParseCPUs.
func ParseCPUs(s string) (CPUs, error) { return spec.ParseCPUs(s) }

// Deprecated: Use spec.CheckEnv.
func CheckEnv(variable string) error { return spec.CheckEnv(variable) }

// Deprecated: Use layer.Holding.
func Holding(layers []Layer, path string) (Layer, string) { return layer.Holding(layers, path) }

// Deprecated: Use netfiles.IsManagedResolvConf.
func IsManagedResolvConf(content []byte) bool { return netfiles.IsManagedResolvConf(content) }

// Deprecated: Use netfiles.OwnHosts.
func OwnHosts(hosts string) string { return netfiles.OwnHosts(hosts) }

// Deprecated: Use netfiles.UpstreamResolvConf.
func UpstreamResolvConf(hostFile string) (string, error) {
	return netfiles.UpstreamResolvConf(hostFile)
}

// Deprecated: Use rootfs.Catalog.Tree.
func (s *Store) Tree(fs string) (string, error) { return s.files.Open(s.Data().Rootfs(fs), false) }

// Deprecated: Use rootfs.Catalog.IsPacked.
func (s *Store) IsPacked(fs string) bool { return layer.IsImageFile(s.Data().Rootfs(fs)) }

// Deprecated: Use datadir.Dir.CheckRootfs.
func (s *Store) CheckRootfs(fs string) error { return s.Data().CheckRootfs(fs) }

// Deprecated: Use datadir.Dir.ImageRoot.
func (s *Store) ImageRoot(id string) string { return s.Data().ImageRoot(id) }

// Deprecated: Use datadir.Dir.StagingDirs.
func (s *Store) StagingFolders() []string { return s.Data().StagingDirs() }

// Deprecated: Use RemoveExactPod.
func (s *Store) RemovePod(ctx context.Context, pod string, force bool) error {
	return s.RemoveExactPod(ctx, s.Pods().Handle(pod), force)
}

// Deprecated: Use CheckMountable.
func (c *Container) Openable() error { return c.CheckMountable() }

// Deprecated: Use WithoutIdentity.
func (c *Container) Anonymous(view *tree.Root) (tree.Edits, error) { return c.WithoutIdentity(view) }

// Deprecated: Use pid1.Leader.
type Leader = pid1.Leader

// Deprecated: Use pid1.ErrNotRunning.
var ErrNotRunning = pid1.ErrNotRunning
