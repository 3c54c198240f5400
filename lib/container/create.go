package container

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"sdme/lib/account"
	"sdme/lib/container/internal/devices"
	"sdme/lib/container/internal/private"
	"sdme/lib/container/internal/runtimedir"
	"sdme/lib/container/internal/units"
	"sdme/lib/container/internal/userns"
	"sdme/lib/container/internal/volume"
	"sdme/lib/datadir"
	"sdme/lib/distro"
	"sdme/lib/fault"
	"sdme/lib/gateway"
	"sdme/lib/host"
	"sdme/lib/idmap"
	"sdme/lib/layer"
	"sdme/lib/lock"
	"sdme/lib/mount"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
)

func checkBinds(binds []spec.Bind) error {
	for _, bind := range binds {
		if _, err := os.Stat(bind.Host); err != nil {
			return fault.Errorf("cannot bind %s: %w", text.Printable(bind.Host), errors.Unwrap(err)).
				Hint("the host's path must exist; create it first")
		}
	}
	return nil
}

func (s *Store) checkNameIsFree(ctx context.Context, wanted string) error {
	c := &Container{store: s, Spec: spec.Spec{Name: wanted}}
	image := filepath.Join("/var/lib/machines", c.Name)
	_, registered := c.store.Host.Machine(ctx, c.Name)
	switch {
	case c.store.Data().HasContainer(c.Name):
		return fault.Errorf("container %q already exists", c.Name).
			Hint("choose another name, or remove it: sdme rm %s", c.Name)
	case datadir.Exists(image) || datadir.Exists(image+".raw"):
		return fault.Errorf("%q is the name of an image in /var/lib/machines", c.Name).Hint("choose another name")
	case registered:
		return fault.Errorf("%q is the name of a running machine", c.Name).
			Hint("choose another name; see: machinectl list")
	case c.units().AreForeign():
		return fault.Errorf("%q is the name of a container in another data directory", c.Name).
			Hint("choose another name")
	}
	return nil
}

// Create creates a container. It chooses a name if the Spec has none.
func (s *Store) Create(ctx context.Context, settings spec.Spec) (*Container, error) {
	return s.create(ctx, settings, nil)
}

// create starts the container with the files of parent, unless that is nil.
func (s *Store) create(ctx context.Context, settings spec.Spec, parent *Container) (_ *Container, err error) {
	job := &creation{Store: s, parent: parent}
	defer job.held.Release()
	for _, step := range []func(context.Context, spec.Spec) (spec.Spec, error){
		job.validate,
		job.checkHost,
		job.lockDependencies,
		job.chooseOwner,
		job.chooseName,
		job.addVolumes,
		job.adaptToBase,
		job.chooseSubmounts,
		job.chooseUserIDs,
	} {
		if settings, err = step(ctx, settings); err != nil {
			return nil, err
		}
	}
	settings.Created, settings.MachineID = time.Now().Unix(), host.NewMachineID()
	c := &Container{Spec: settings, store: s, file: state.File{}}
	if c.Ephemeral {
		s.owner.containers = append(s.owner.containers, c)
	}
	if err := c.write(ctx, job); err != nil {
		return nil, errors.Join(err, c.erase())
	}
	return c, nil
}

// creation is one call of Create. Each of its steps takes the Spec so far, and returns it with what
// that step has decided.
type creation struct {
	*Store
	// held keeps those decisions valid until the state file is written.
	held lock.Set
	// private is what a clone must not see of the host.
	private private.Set
	// parent is the container that is being forked, if any.
	parent *Container
}

func (*creation) validate(_ context.Context, s spec.Spec) (spec.Spec, error) {
	if err := s.Validate(); err != nil {
		return s, fault.Usagef("%w", err)
	}
	return s, s.CheckDHCP()
}

func (j *creation) checkHost(_ context.Context, s spec.Spec) (spec.Spec, error) {
	if _, _, err := units.FindBinaries(); err != nil {
		return s, err
	}
	if _, err := gateway.FindTool(); err != nil && s.HasGateway() {
		return s, err
	}
	if _, err := runtimedir.Helpers(s.Workload); err != nil {
		return s, err
	}
	if err := errors.Join(j.Prepare("containers"), j.Prepare("state")); err != nil {
		return s, err
	}
	if s.NoBoot {
		if err := errors.Join(os.MkdirAll(j.Data().Empty(), 0o755), os.Chmod(j.Data().Empty(), 0o755)); err != nil {
			return s, err
		}
	}
	if _, err := devices.Allowed(s.Devices); err != nil {
		return s, err
	}
	if unfit, err := mount.UnfitForUpper(j.Data().Container("")); err != nil {
		return s, err
	} else if unfit != "" {
		return s, fault.Errorf("the data directory %s is on %s, which cannot hold a container's writable layer",
			j.Data(), unfit).
			Hint("mount ext4, XFS or Btrfs there (inside Docker or an sdme container: a volume or bind), " +
				"or run: sdme config set datadir PATH")
	}
	return s, checkBinds(slices.DeleteFunc(slices.Clone(s.Binds), func(b spec.Bind) bool {
		return s.Run && tree.Within(b.Host, j.Data().Volumes("")) // addVolumes creates these
	}))
}

// lockDependencies checks the root filesystems and pods, and keeps them from being removed.
func (j *creation) lockDependencies(ctx context.Context, s spec.Spec) (spec.Spec, error) {
	for _, fs := range s.NeededRootFilesystems() {
		if err := j.held.Add(j.locks().Take(ctx, datadir.LockRootfs, fs, lock.Shared)); err != nil {
			return s, err
		}
		if err := j.Data().CheckRootfs(fs); err != nil {
			return s, err
		}
		if _, err := j.files.Open(j.Data().Rootfs(fs), false); err != nil {
			return s, err
		}
	}
	for _, pod := range s.PodNames() {
		if err := j.held.Add(j.Pods().Lock(ctx, pod, lock.Shared)); err != nil {
			return s, err
		}
	}
	return s, j.overlaysOf(&s).CheckImported()
}

// chooseOwner ties an ephemeral container to this process.
func (j *creation) chooseOwner(ctx context.Context, s spec.Spec) (spec.Spec, error) {
	if !s.Ephemeral {
		return s, nil
	}
	if err := j.becomeOwner(ctx); err != nil {
		return s, err
	}
	s.Owner = j.owner.id
	return s, nil
}

// chooseName locks the container's name, and first picks one if the user gave none.
func (j *creation) chooseName(ctx context.Context, s spec.Spec) (spec.Spec, error) {
	if s.Name != "" {
		return s, j.held.Add(j.lockFreeName(ctx, s.Name))
	}
	for s.Name = range name.Candidates(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))) {
		held, err := j.locks().Try(datadir.LockContainer, s.Name, lock.Exclusive)
		if err != nil && !errors.Is(err, lock.ErrBusy) {
			return s, err
		}
		hasOldData := datadir.Exists(j.Data().Volumes(s.Name)) || datadir.Exists(j.Data().Replaced(s.Name))
		if err == nil && !hasOldData && j.checkNameIsFree(ctx, s.Name) == nil {
			return s, j.held.Add(held, nil)
		}
		held.Release()
	}
	return s, fault.Errorf("found no free name").Hint("give one with --name")
}

func (j *creation) addVolumes(ctx context.Context, s spec.Spec) (_ spec.Spec, err error) {
	if s.App != "" && s.KeepVolumes || s.Run {
		err = j.Prepare("volumes")
	}
	if err == nil {
		s.Binds, err = volume.Binds(ctx, j.overlaysOf(&s))
	}
	return s, err
}

// chooseUserIDs gives a container with a user namespace its range of IDs.
func (j *creation) chooseUserIDs(ctx context.Context, s spec.Spec) (_ spec.Spec, err error) {
	if !s.Userns && !s.PreferUserns && !s.Sandbox {
		return s, nil
	}
	if err := j.held.Add(j.locks().Wait(ctx, datadir.LockHost, "ids", lock.Exclusive)); err != nil {
		return s, err
	}
	taken := userns.Taken(ctx, j.Data(), j.Host)
	if !s.Userns {
		if s.IDs, err = userns.AllocateWide(taken); err == nil {
			err = j.overlaysOf(&s).CheckIdmap()
		}
		if err == nil && len(s.Submounts) > 0 && !s.Sandbox {
			err = s.IDs.CanShift(s.Submounts...) // or they would be left out of the clone
		}
		if s.Userns = err == nil; !s.Userns && s.Sandbox {
			return s, ErrSandboxNeedsUserns(err)
		} else if !s.Userns {
			s.IDs = idmap.Range{}
			j.WarnNoUserns(err)
		}
		return s, nil
	}
	count := idmap.Block
	if s.Nested {
		count *= 4 // which leaves room for the usual /etc/subuid entries inside
	}
	if s.IDs, err = idmap.Allocate(max(count, (1+s.ExtraIDBlocks)*idmap.Block), taken); err != nil {
		return s, err
	}
	if problem := j.overlaysOf(&s).CheckIdmap(); problem != nil && s.Sandbox {
		return s, ErrSandboxNeedsUserns(problem)
	} else if problem != nil {
		s.Chown = true
		j.Notes.Warnf("%v\nso the first start copies every file of %s, to give it another owner", problem,
			cmp.Or(s.Rootfs, "/"))
	}
	return s, nil
}

// adaptToBase notes what the container's system needs because of its distribution, or of its user.
func (j *creation) adaptToBase(_ context.Context, s spec.Spec) (spec.Spec, error) {
	if j.parent != nil {
		return s, nil
	}
	base, err := tree.OpenRoot(j.overlaysOf(&s).Base())
	if err != nil {
		return s, err
	}
	defer base.Close()
	isNixOS := distro.IsNixOS(base)
	if !s.IsClone() {
		s.MasksAtBoot = isNixOS
		return s, nil
	} else if isNixOS {
		return s, fault.Errorf("a NixOS host cannot be cloned, because its boot would start all of its services again").
			Hint("import another system, and name it with -r, --base-fs or default_base_fs: sdme fs import debian")
	}
	if caller, found := account.Caller(); found && !caller.Local {
		s.CallerAccount, s.CallerGroups = caller.Lines()
	}
	return s, nil
}

// chooseSubmounts decides what a clone sees of the host.
func (j *creation) chooseSubmounts(ctx context.Context, s spec.Spec) (spec.Spec, error) {
	if !s.IsClone() || j.parent != nil {
		return s, nil
	}
	mounts, err := mount.Visible()
	if err != nil {
		return s, err
	}
	own := layer.PrivatePaths(j.Config, mounts)
	choose := layer.Submounts
	if s.Try {
		choose = layer.SubmountsOfTry
	}
	s.Submounts = choose(mounts, slices.Concat(own, s.OpaqueDirs), j.Notes)
	j.private, err = private.Find(ctx, &s, mounts, own)
	return s, err
}

// lockFreeName locks a container's name, and fails if the name is in use.
func (s *Store) lockFreeName(ctx context.Context, wanted string) (*lock.Lock, error) {
	if err := name.Check("container", wanted); err != nil {
		return nil, err
	}
	held, err := s.lockIfFree(ctx, wanted)
	if err != nil { // the name may be that of a temporary container whose command has ended
		s.awaitCleanups(ctx)
		return s.lockIfFree(ctx, wanted)
	}
	return held, err
}

func (s *Store) lockIfFree(ctx context.Context, wanted string) (*lock.Lock, error) {
	held, err := s.locks().Take(ctx, datadir.LockContainer, wanted, lock.Exclusive)
	if err == nil {
		if err = s.checkNameIsFree(ctx, wanted); err != nil {
			held.Release()
		}
	}
	return held, err
}
