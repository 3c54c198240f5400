// Package build runs the steps of a build file in a booted container.
package build

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/image"
	"sdme/lib/launch"
	"sdme/lib/name"
	"sdme/lib/rootfs"
	"sdme/lib/session"
	"sdme/lib/spec"
	"sdme/lib/terminal"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
	"sdme/sdme-fs/internal/export"
)

// Build is one run of a build file.
type Build struct {
	Env *cli.Env
	// Name is the name of the resulting root filesystem, which Draft has locked.
	Name  string
	Draft *rootfs.Draft
	File  *buildfile.File
	// Base is the root filesystem to start from, and Context the directory of the file.
	Base, Context string
	Boot          container.Boot
	NoCache       bool
	Network       spec.Network

	box *container.Container
}

// Run builds and commits the root filesystem.
func (b *Build) Run(ctx context.Context) error {
	catalog := b.Env.Catalog
	base, err := catalog.Meta(b.Base)
	if err != nil {
		return err
	}
	config, err := image.ParseConfig(base.ImageConfig)
	if err != nil {
		return err
	}
	steps, err := b.File.Plan(&config)
	if err != nil {
		return err
	}
	for name := range b.File.Unused {
		b.Env.Warnf("no ARG takes --build-arg %s", name)
	}
	keys, err := b.keys(ctx, catalog, steps)
	if err != nil {
		return err
	}
	if err := b.createContainer(ctx); err != nil {
		return err
	}
	defer func() {
		launch.NoteRefusals(ctx, b.Env, b.box.Connections)
		if err := b.box.Remove(context.WithoutCancel(ctx)); err != nil {
			b.Env.Warnf("%v", err)
		}
	}()
	saved := &checkpoint{dir: b.Env.Containers.Data().Build(b.Name)}
	if err := b.runSteps(ctx, steps, keys, saved); err != nil {
		return err
	}
	settings, err := json.Marshal(config)
	if err != nil {
		return err
	}
	if err := b.box.CheckCurrent(); err != nil {
		return err
	}
	subject, err := export.Open(ctx, b.Env, b.box.Name, false)
	if err != nil {
		return err
	}
	defer subject.Close()
	if err := subject.Commit(ctx, b.Draft,
		rootfs.Meta{Source: b.File.From.File, Platform: base.Platform, ImageConfig: string(settings)}); err != nil {
		return err
	}
	return saved.discard()
}

// keys returns, for each step, a digest of everything that its result depends on.
func (b *Build) keys(ctx context.Context, catalog rootfs.Catalog, steps []buildfile.Step) (keys []string, err error) {
	sum := sha256.New()
	// Every write to a file changes its ctime, so the content need not be read.
	fingerprint := tree.Walker{Shallow: true, Skip: func(path string, st *unix.Stat_t) bool {
		fmt.Fprintf(sum, "%q %o %d", path, st.Mode, st.Rdev)
		if st.Mode&unix.S_IFMT != unix.S_IFDIR {
			fmt.Fprint(sum, st.Size, st.Mtim, st.Ctim)
		}
		fmt.Fprintln(sum, st.Uid, st.Gid)
		return false
	}}
	base, err := catalog.Open(b.Base)
	if err != nil {
		return nil, err
	}
	defer base.Close()
	if err := fingerprint.Walk(ctx, base, "/", "/", tree.Discard); err != nil {
		return nil, err
	}
	for _, step := range steps {
		err := json.NewEncoder(sum).Encode(step)
		if err == nil {
			err = b.eachSource(ctx, step, func(s source) error {
				if s.outsideContext {
					b.Env.Notef("%s: this copies %s from the host, outside the build context", step.At,
						text.Printable(s.path))
				}
				return s.walk(ctx, fingerprint, s.path, tree.Discard)
			})
		}
		if err != nil {
			return nil, step.At.Errorf("%w", err)
		}
		keys = append(keys, fmt.Sprintf("%x", sum.Sum(nil)))
	}
	return keys, nil
}

func (b *Build) createContainer(ctx context.Context) (err error) {
	box := "build-" + b.Name
	if len(box) > name.MaxLength {
		box = fmt.Sprintf("%.47s-%x", box, name.Hash(box))
	}
	// Release 0.1.0 left the container of a killed build. This build holds the lock that it held.
	if left, err := b.Env.Containers.Get(box); err == nil && left.KeepTmp && left.Owner == "" {
		if err := left.Remove(ctx); err != nil {
			return err
		}
	}
	b.box, err = b.Env.Containers.Create(ctx, spec.Spec{
		Name: box, Rootfs: b.Base, Ephemeral: true, KeepTmp: true, PreferUserns: true,
		Masked: b.Env.Config.MaskedServices, Network: b.Network,
	})
	return err
}

func (b *Build) runSteps(ctx context.Context, steps []buildfile.Step, keys []string, saved *checkpoint) error {
	upper, done := b.box.Layers()[0].Upper(), slices.Index(keys, saved.key())+1
	if done == 0 || b.NoCache {
		done = 0
		if err := saved.discard(); err != nil {
			return err
		}
	} else {
		b.Env.Notef("resuming after step %d of %d", done, len(steps))
		if err := saved.restore(ctx, upper); err != nil {
			return err
		}
	}
	if err := b.box.Start(ctx, b.Boot); err != nil {
		return err
	}
	for i := done; i < len(steps); i++ {
		b.Env.Notef("[%d/%d] %s", i+1, len(steps), steps[i].At)
		if err := b.runStep(ctx, steps[i]); err != nil {
			if hint, _ := fault.Explain(err); hint == "" && i > 0 {
				err = fault.Errorf("%w", err).Hint("fix that, and run the build again: it resumes at this step")
			}
			return fault.Errorf("%w", steps[i].At.Errorf("%w", err)).Code(fault.Failure)
		}
		if i+1 < len(steps) {
			if err := saved.update(ctx, upper, keys[i]); err != nil {
				return err
			}
		}
	}
	// Stop cleanly, so that services that the steps started can finish their writes.
	return b.box.Stop(ctx, container.Terminate)
}

func (b *Build) runStep(ctx context.Context, step buildfile.Step) error {
	leader, err := b.box.Leader(ctx)
	if err != nil {
		return err
	}
	defer leader.Close()
	if err := b.box.IDs.AsRoot(func() error { return makeWorkDir(leader.Root, b.box.IDs, step) }); err != nil {
		return err
	}
	if step.Dest != "" {
		return b.copy(ctx, leader.Root, step)
	} else if len(step.Argv) == 0 {
		return nil
	}
	var log io.Writer = os.Stderr
	code, err := session.Run(ctx, b.Env.Containers, b.box, session.Command{
		Argv: step.Argv, Env: slices.Concat(launch.ProxyVariables(), step.Env), Dir: step.Dir, User: step.User,
		Streams: terminal.Streams{Out: log, Err: log},
	})
	if err == nil && code != 0 {
		return fmt.Errorf("the command failed with exit code %d", code)
	}
	return err
}

// makeWorkDir gives a new working directory to the step's user, as Docker does.
func makeWorkDir(root *tree.Root, ids idmap.Range, step buildfile.Step) error {
	if root.IsDir(step.Dir) {
		return nil
	}
	uid, gid, err := lookUpOwner(root, step.User)
	if err = errors.Join(err, root.MkdirAll(step.Dir)); err != nil {
		return err
	}
	dir, err := root.Open(step.Dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	owner := tree.Entry{UID: uid, GID: gid}
	ids.Shift(&owner)
	return dir.Chown(owner.UID, owner.GID)
}
