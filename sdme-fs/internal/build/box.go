package build

import (
	"context"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/stepcache"
	"sdme/lib/systemd"
	"sdme/lib/tree"
)

// box is the container of one stage. It starts at the first RUN that is not cached.
type box struct {
	*container.Container
	running bool
	// upper is the layer that the steps change, as it was after the last one.
	upper upperState
	// bootServices run without any step, and services are those that steps have left running.
	bootServices, services []string
}

// files is an open tree.
type files struct {
	*tree.Root
	ids idmap.Range
	// edits take a container's identity out of it.
	edits tree.Edits
	close func()
}

// open gives a stage's finished files. It first runs the steps that are not cached.
func (b *Build) open(ctx context.Context, s *stage) (*files, error) {
	if len(s.steps) == 0 {
		root, err := tree.OpenRoot(s.dir)
		return &files{Root: root, close: func() { root.Close() }}, err
	}
	if s.box == nil {
		if err := b.runSteps(ctx, s); err != nil {
			return nil, err
		}
	}
	f, err := s.box.open(ctx, false)
	if err == nil && s.boots {
		if f.edits, err = s.box.WithoutIdentity(f.Root); err != nil {
			f.close()
		}
	}
	return f, err
}

// open gives the files that the steps see as their root.
func (x *box) open(ctx context.Context, writable bool) (*files, error) {
	view, err := x.View(ctx, writable)
	if err != nil {
		return nil, err
	}
	root, err := view.Sub(x.Layers()[len(x.Layers())-1].Point)
	if err != nil {
		view.Close()
		return nil, err
	}
	return &files{Root: root, ids: x.IDs, close: func() { root.Close(); view.Close() }}, nil
}

func (x *box) upperDir() string { return x.Layers()[len(x.Layers())-1].Upper() }

func (b *Build) createBox(ctx context.Context, s *stage) (*box, error) {
	settings := spec.Spec{Name: "build-" + b.Name, Ephemeral: true, PreferUserns: true, Network: b.Network,
		Rootfs: s.rootfs}
	if len(b.containers) > 0 {
		settings.Name += fmt.Sprintf("-stage-%d", len(b.containers)+1)
	}
	if len(settings.Name) > name.MaxLength {
		settings.Name = fmt.Sprintf("%.47s-%x", settings.Name, name.Hash(settings.Name))
	}
	// Release 0.1.0 left the container of a killed build. This build holds the lock that it held.
	if left, err := b.Env.Containers.Get(settings.Name); err == nil && left.KeepTmp && left.Owner == "" && !left.Try {
		if err := left.Remove(ctx); err != nil {
			return nil, err
		}
	}
	if s.boots {
		settings.KeepTmp, settings.Masked, settings.BaseImage = true, b.Env.Config.MaskedServices, s.image
	} else {
		s.describeApp(&settings)
	}
	c, err := b.Env.Containers.Create(ctx, settings)
	if err != nil {
		return nil, err
	}
	b.containers = append(b.containers, c)
	return &box{Container: c}, nil
}

// describeApp makes the base's files the root of an app that only runs steps.
func (s *stage) describeApp(settings *spec.Spec) {
	settings.Run, settings.NoBoot = true, true
	settings.AddCaps = []string{"CAP_NET_ADMIN"} // the agent needs it for --network=none. No step gets it.
	switch {
	case s.image != "":
		settings.KubeApps, settings.KubeImages = []string{"build"}, []string{s.image}
	case s.app != nil:
		settings.App = s.app.Name
	default:
		settings.App, settings.AppIsRootfs = "build", true
	}
	settings.Workload.Apps = []app.App{{Name: settings.MainApp(), Main: &app.Main{Steps: true}}}
}

// runSteps gives a stage its container, with the cached steps restored and the others run.
func (b *Build) runSteps(ctx context.Context, s *stage) (err error) {
	entries := b.cached(s)
	for _, next := range s.steps[len(entries):] {
		for _, name := range next.Reads() {
			if source := next.from[name]; source.box == nil && len(source.steps) > 0 {
				if err := b.runSteps(ctx, source); err != nil {
					return err
				}
			}
		}
	}
	entries = b.cached(s) // those stages may have run steps that this one shares
	if s.box, err = b.createBox(ctx, s); err != nil {
		return err
	}
	var last *stepcache.Entry
	for _, last = range entries {
		if err := restore(ctx, last, s.box.upperDir()); err != nil {
			return err
		}
		s.box.services = last.Services
	}
	if len(entries) == len(s.steps) {
		return nil
	}
	if s.box.upper, err = scan(ctx, s.box.upperDir()); err != nil {
		return err
	}
	for i, next := range s.steps[len(entries):] {
		next.shown = true
		b.Env.Notef("%s %s", next.label, next.At)
		if err := b.runStep(ctx, s.box, next); err != nil {
			if hint, _ := fault.Explain(err); hint == "" && last != nil {
				err = fault.Errorf("%w", err).Hint("fix that, and run the build again: the steps before it are cached")
			}
			return fault.Errorf("%w", next.At.Errorf("%w", err)).Code(fault.Failure)
		}
		if len(entries)+i+1 == len(s.steps) && s.boots {
			// Stop cleanly, so that services that the steps started can finish their writes.
			if err := s.box.Stop(ctx, container.Terminate); err != nil {
				return err
			}
		}
		if last, err = b.store(ctx, s.box, next, last); err != nil {
			return err
		}
	}
	return nil
}

func (b *Build) runStep(ctx context.Context, x *box, s *step) error {
	if s.Run != nil {
		if err := b.start(ctx, x); err != nil {
			return err
		}
	}
	root, err := x.open(ctx, true)
	if err != nil {
		return err
	}
	defer root.close()
	if s.Copy == nil && !root.IsDir(s.Dir) {
		uid, gid := 0, 0
		if s.Run == nil { // as in Docker, what a WORKDIR creates belongs to the user
			uid, gid, err = lookUpOwner(root.Root, s.User)
		}
		if err == nil {
			err = root.makeDirs(s.Dir, uid, gid)
		}
		if err != nil {
			return err
		}
	}
	if s.Copy != nil {
		err = b.copy(ctx, root, s, !x.NoBoot)
	} else if s.Run != nil {
		err = b.run(ctx, x, root, s)
	}
	if err != nil {
		return err
	}
	if now, _ := b.digestInputs(ctx, s, false); now != s.inputs {
		b.uncacheable = true
	}
	return nil
}

// makeDirs creates a directory and those of its parents that are missing, all with one owner.
func (f *files) makeDirs(dir string, uid, gid int) error {
	real, err := f.Resolve(dir)
	if err != nil || f.IsDir(real) {
		return err
	}
	if err := f.makeDirs(path.Dir(real), uid, gid); err != nil {
		return err
	}
	return f.write(func(sink tree.Sink) error {
		return sink(&tree.Entry{Path: real, Mode: unix.S_IFDIR | 0o755, UID: uid, GID: gid, Mtime: time.Now()}, nil)
	})
}

// write adds entries, whose owners are as the steps see them.
func (f *files) write(produce func(tree.Sink) error) error {
	w := tree.NewWriter(f.Root)
	defer w.Close()
	w.ReplaceAtomically = true
	err := f.ids.AsRoot(func() error {
		return produce(func(e *tree.Entry, content io.Reader) error {
			f.ids.Shift(e)
			return w.Add(e, content)
		})
	})
	if err != nil {
		return err
	}
	return w.Finish()
}

// start starts the container if it is not running, along with the services that cached steps had started.
func (b *Build) start(ctx context.Context, x *box) (err error) {
	if x.running {
		return nil
	}
	if err := x.Start(ctx, b.Boot); err != nil {
		return err
	}
	if x.running = true; x.NoBoot {
		return nil
	}
	err = x.withBus(ctx, func(bus *systemd.Conn) error {
		x.bootServices = runningServices(ctx, bus)
		for _, service := range caps.Without(x.services, x.bootServices) {
			if unit, err := bus.StartAndWait(ctx, service); err != nil || unit.Active != "active" {
				b.Env.Warnf("a cached step had started %s, which is not running now; --no-cache runs that step again",
					service)
			}
		}
		return nil
	})
	if err == nil { // what the boot has written belongs to no step
		x.upper, err = scan(ctx, x.upperDir())
	}
	return err
}

func (x *box) withBus(ctx context.Context, use func(*systemd.Conn) error) error {
	leader, err := x.Leader(ctx)
	if err != nil {
		return err
	}
	defer leader.Close()
	bus, err := leader.Dial(ctx)
	if err != nil {
		return err
	}
	defer bus.Close()
	return use(bus)
}

// runningServices leaves out those that come and go by themselves.
func runningServices(ctx context.Context, bus *systemd.Conn) (names []string) {
	units, _ := bus.Units(ctx, "*.service") // without an answer, none is started again
	for _, unit := range units {
		if unit.Sub == "running" && !strings.HasPrefix(unit.Name, "sdme-") && !strings.HasPrefix(unit.Name,
			"systemd-") &&
			!strings.HasPrefix(unit.Name, "user@") {
			names = append(names, unit.Name)
		}
	}
	return names
}
