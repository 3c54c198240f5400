// Package build runs the stages of a Dockerfile, and keeps the result of each step in a cache.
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
	"strconv"

	"sdme/lib/app"
	"sdme/lib/cli"
	"sdme/lib/container"
	"sdme/lib/image"
	"sdme/lib/imagestore"
	"sdme/lib/launch"
	"sdme/lib/lock"
	"sdme/lib/rootfs"
	"sdme/lib/spec"
	"sdme/lib/stepcache"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/sdme-fs/internal/buildfile"
)

// Build is one run of a Dockerfile.
type Build struct {
	Env *cli.Env
	// Name is the name of the resulting root filesystem, which Draft has locked.
	Name  string
	Draft *rootfs.Draft
	File  *buildfile.File
	// Context is the directory that COPY reads, and IgnoreFile the name of its own .dockerignore, if any.
	Context, IgnoreFile string
	// LikeDocker leaves the base image as it is, and reads nothing outside the context.
	LikeDocker bool
	Platform   string
	Secrets    map[string][]byte
	// Proxies are variables that each RUN gets, and that are in no cache key.
	Proxies []string
	Boot    container.Boot
	NoCache bool
	Network spec.Network

	images *imagestore.Store
	cache  stepcache.Cache
	held   lock.Set
	stages map[stageID]*stage
	// made has the cache entries of this build by key. Even --no-cache runs a step only once.
	made       map[string]*stepcache.Entry
	downloads  map[string]string
	containers []*container.Container
	// uncacheable says that files have changed while they were copied, so that no key can be trusted.
	uncacheable bool
}

type stageID struct {
	name     string
	bootable bool
}

// stage is a stage of the file, or a base that a step copies from.
type stage struct {
	base
	// steps start with those of the stages that it is built on.
	steps    []*step
	settings buildfile.Settings
	// box is the container that has its files, once that is needed.
	box *box
}

// step is a step with what it depends on.
type step struct {
	buildfile.Step
	// label numbers it for the user.
	label string
	from  map[string]*stage
	// inputs is a digest of the files that it reads from outside the build, and key one of everything.
	inputs, key string
	shown       bool
}

func (s *stage) key() string {
	if len(s.steps) == 0 {
		return s.base.key
	}
	return s.steps[len(s.steps)-1].key
}

func digest(parts ...any) string {
	encoded, _ := json.Marshal(parts) // they are plain data
	return fmt.Sprintf("%x", sha256.Sum256(encoded))
}

// Run builds the target stage, and commits it as the root filesystem.
func (b *Build) Run(ctx context.Context) error {
	b.images = &imagestore.Store{Config: b.Env.Config, Notes: b.Env, Pulling: b.Env.Notef, Fresh: b.NoCache,
		ForBuild: true}
	b.cache = stepcache.Cache{Data: b.Env.Containers.Data()}
	b.stages, b.made, b.downloads = map[stageID]*stage{}, map[string]*stepcache.Entry{}, map[string]string{}
	defer b.close(context.WithoutCancel(ctx))
	if err := b.Env.Containers.Prepare("steps"); err != nil {
		return err
	}
	if err := b.held.Add(b.cache.Use(ctx)); err != nil {
		return err
	}
	target, err := b.resolve(ctx, b.File.Target, !b.LikeDocker)
	if err != nil {
		return err
	}
	if err := b.commit(ctx, target); err != nil {
		return err
	}
	return txn.Discard(b.Env.Containers.Data().Build(b.Name)) // where release 0.1.0 kept a failed build
}

func (b *Build) close(ctx context.Context) {
	for _, c := range b.containers {
		launch.NoteRefusals(ctx, b.Env, c.Connections)
		if err := c.Remove(ctx); err != nil && !errors.Is(err, container.ErrNotFound) {
			b.Env.Warnf("%v", err)
		}
	}
	b.images.Close()
	b.held.Release()
	if len(b.made) == 0 {
		return
	}
	if _, err := b.cache.Trim(ctx, b.Env.Config.CacheMaxSize); err != nil && !errors.Is(err, lock.ErrBusy) {
		b.Env.Warnf("cannot trim the cache: %v", err)
	}
}

// resolve finds a stage's base, and plans its steps and those of the stages that it needs. It runs nothing.
func (b *Build) resolve(ctx context.Context, source *buildfile.Stage, bootable bool) (*stage, error) {
	id := stageID{strconv.Itoa(source.Index), bootable}
	if s, seen := b.stages[id]; seen && s == nil {
		return nil, source.At.Errorf("the stage %s depends on itself", source)
	} else if seen {
		return s, nil
	}
	b.stages[id] = nil
	s, err := b.begin(ctx, source, bootable)
	if err != nil {
		return nil, err
	}
	steps, settings, err := b.File.Plan(source, s.settings)
	if err != nil {
		return nil, err
	}
	s.settings = settings
	for i, planned := range steps {
		next := &step{Step: planned, label: label(b.File, source, i, len(steps))}
		if err := b.findInputs(ctx, next, s.key()); err != nil {
			return nil, err
		}
		s.steps = append(s.steps, next)
	}
	b.stages[id] = s
	return s, nil
}

func label(f *buildfile.File, s *buildfile.Stage, index, count int) string {
	if len(f.Stages) == 1 {
		return fmt.Sprintf("[%d/%d]", index+1, count)
	}
	return fmt.Sprintf("[%s %d/%d]", s, index+1, count)
}

// begin returns a stage as its FROM leaves it.
func (b *Build) begin(ctx context.Context, source *buildfile.Stage, bootable bool) (*stage, error) {
	from, err := b.File.From(source)
	if err != nil {
		return nil, err
	}
	if from.Stage != nil {
		parent, err := b.resolve(ctx, from.Stage, bootable)
		if err != nil {
			return nil, err
		}
		return &stage{base: parent.base, steps: slices.Clone(parent.steps), settings: parent.settings}, nil
	}
	s := &stage{}
	if s.base, err = b.findBase(ctx, from, bootable); err == nil {
		s.settings.Author = s.meta.Author
		s.settings.Config, err = image.ParseConfig(s.meta.ImageConfig)
	}
	if err != nil {
		return nil, source.At.Errorf("%w", err)
	}
	return s, nil
}

// findInputs resolves what a step reads, and gives it its key.
func (b *Build) findInputs(ctx context.Context, s *step, previous string) (err error) {
	s.from = map[string]*stage{}
	var keys []string
	for _, name := range s.Reads() {
		id := stageID{name: "from " + name}
		if source := b.File.Named(name); source != nil {
			if b.stages[id], err = b.resolve(ctx, source, false); err != nil {
				return err
			}
		} else if b.stages[id] == nil {
			found, err := b.findBase(ctx, buildfile.From{Name: name}, false)
			if err != nil {
				return s.At.Errorf("%w", err)
			}
			b.stages[id] = &stage{base: found}
		}
		s.from[name], keys = b.stages[id], append(keys, b.stages[id].key())
	}
	if s.inputs, err = b.digestInputs(ctx, s, true); err != nil {
		return s.At.Errorf("%w", err)
	}
	s.key = digest(previous, s.Step, keys, s.inputs)
	return nil
}

// cached returns the entries for as many of a stage's first steps as the cache has.
func (b *Build) cached(s *stage) (entries []*stepcache.Entry) {
	var last *stepcache.Entry
	for _, next := range s.steps {
		last = b.cache.Find(next.key, last)
		if last == nil || b.NoCache && (b.made[next.key] == nil || b.made[next.key].ID != last.ID) {
			break
		}
		if entries = append(entries, last); !next.shown {
			next.shown = true
			b.Env.Notef("%s %s (cached)", next.label, next.At)
		}
	}
	return entries
}

// commit makes a stage's files the root filesystem, unless that has exactly those already.
func (b *Build) commit(ctx context.Context, s *stage) error {
	settings, err := json.Marshal(s.settings.Config)
	if err != nil {
		return err
	}
	meta := rootfs.Meta{
		Source: b.File.Name, Platform: s.meta.Platform, ImageConfig: string(settings), Author: s.settings.Author,
		BaseImage: s.meta.BaseImage,
	}
	var wrapper *app.Imported
	if !s.boots {
		wrapper = &app.Imported{Name: b.Name, Source: meta.Source, Config: meta.ImageConfig}
		if b.Env.Config.DefaultBaseFS != b.Name {
			wrapper.Base = b.Env.Config.DefaultBaseFS
		}
	}
	recipe := meta
	keyOf := func(dir string) string {
		root, err := tree.OpenRoot(dir)
		if err != nil {
			return ""
		}
		defer root.Close()
		files, _ := fingerprint(ctx, root) // after a failure, the key matches nothing
		return digest(s.key(), recipe, wrapper, files)
	}
	if old, _ := b.Env.Catalog.Meta(b.Name); len(b.cached(s)) == len(s.steps) && !b.NoCache && old.BuildKey != "" &&
		old.BuildKey == keyOf(b.Env.Catalog.Path(b.Name)) {
		return nil
	}
	dir := b.Draft.Dir() + "/root"
	if meta.Size, err = b.copyOut(ctx, s, dir); err == nil && wrapper != nil {
		dir, err = wrapper.Wrap(dir)
	}
	if err != nil {
		return err
	}
	if !b.uncacheable {
		meta.BuildKey = keyOf(dir)
	}
	if err := b.Draft.Commit(ctx, dir, meta); err != nil {
		return err
	}
	for _, entry := range b.made { // the commit has synced the filesystem
		_ = entry.MarkSynced() // or it is a miss after the next reboot
	}
	return nil
}

// copyOut writes a stage's files into a new directory, and returns their size.
func (b *Build) copyOut(ctx context.Context, s *stage, dir string) (int64, error) {
	files, err := b.open(ctx, s)
	if err != nil {
		return 0, err
	}
	defer files.close()
	if err := os.Mkdir(dir, 0o700); err != nil {
		return 0, err
	}
	w, err := tree.Fill(dir, func(sink tree.Sink) error {
		return tree.Walker{}.WalkEdited(ctx, files.Root, files.edits, func(e *tree.Entry, content io.Reader) error {
			files.ids.Unshift(e)
			return sink(e, content)
		})
	})
	if err != nil {
		return 0, fmt.Errorf("cannot copy the files: %w", err)
	} else if losses := w.Losses(); losses != "" {
		b.Env.Warnf("%s", losses)
	}
	return w.Bytes, nil
}
