// Package imagestore keeps the unpacked images that run, kube and fs build share.
package imagestore

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"sdme/lib/app"
	"sdme/lib/archive"
	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/image"
	"sdme/lib/lock"
	"sdme/lib/progress"
	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Policy says when to ask the registry for an image.
type Policy string

// These have the names that Kubernetes gives them.
const (
	Always       Policy = "Always"
	IfNotPresent Policy = "IfNotPresent"
	Never        Policy = "Never"
)

// ErrNotPulled is wrapped by the error for an image that is missing, and may not be pulled.
var ErrNotPulled = errors.New("has not been pulled")

// Store holds each image once, in images/ID/root. ID is the digest of its manifest, and a file in
// ID/tags stands for each name that leads to it.
type Store struct {
	Config *config.Config
	Notes  datadir.Notes
	// Pulling, if set, is told of each image before its layers are fetched.
	Pulling func(format string, args ...any)
	// Platform is OS/ARCH, or empty for this machine's.
	Platform string
	// Fresh asks the registry whatever the policy is. Offline never asks it, and changes nothing.
	Fresh, Offline bool
	// ForBuild keeps the images that only this store pulls out of List. It also lets the policy Always
	// trust a recent answer of the registry, and fall back on the image that is here.
	ForBuild bool

	held  lock.Set
	found map[string]Image
}

// Image is an unpacked image. With Offline, an image that has not been pulled has no ID.
type Image struct {
	ID string
	app.Config
	// Source is the reference that it was first pulled by, and RawConfig its "config" object.
	Source, RawConfig, Platform, Author string
	Size                                int64
}

func (img *Image) fields() []state.Field {
	return []state.Field{
		state.String("SOURCE", &img.Source), state.String("IMAGE_CONFIG", &img.RawConfig),
		state.String("PLATFORM", &img.Platform), state.String("AUTHOR", &img.Author), state.Int("SIZE", &img.Size),
	}
}

// Close releases the locks that keep prune from removing the images.
func (s *Store) Close() { s.held.Release() }

func (s *Store) data() datadir.Dir { return datadir.Dir(s.Config.Datadir) }

// Read describes an image.
func (s *Store) Read(id string) (img Image, err error) {
	if _, err := state.Read(s.data().Image(id)+"/state", img.fields()...); err != nil {
		return img, err
	}
	img.ID = id
	img.Config, err = app.ParseConfig(img.RawConfig)
	return img, err
}

// open locks an image against prune, and describes it.
func (s *Store) open(ctx context.Context, id string) (Image, error) {
	if !s.Offline {
		if err := s.held.Add(s.data().Locks().Wait(ctx, datadir.LockImage, id, lock.Shared)); err != nil {
			return Image{}, err
		}
	}
	if !s.Offline && !s.ForBuild {
		_ = os.Remove(s.data().Image(id) + unlisted) // most images have none
	}
	return s.Read(id)
}

// unlisted is a file in the directory of an image that only builds have used.
const unlisted = "/unlisted"

// Pinned returns the reference that always leads to the image.
func (img Image) Pinned() string {
	ref, err := name.ParseReference(img.Source)
	if err != nil {
		return ""
	}
	return ref.Context().Name() + "@sha256:" + img.ID
}

// Derive returns an image that is another with changes. Unless one has been made with the same recipe,
// it copies the image, and calls change with the directory of the copy.
func (s *Store) Derive(ctx context.Context, from Image, recipe string, change func(dir string) error) (Image, error) {
	id := fmt.Sprintf("%x", sha256.Sum256([]byte(from.ID+recipe)))
	if img, err := s.open(ctx, id); !tree.Absent(err) {
		return img, err
	}
	staged, err := txn.Begin(s.data().Image("scratch"), "derive")
	if err != nil {
		return Image{}, err
	}
	defer staged.Abort()
	source, err := tree.OpenRoot(s.data().ImageRoot(from.ID))
	if err != nil {
		return Image{}, err
	}
	defer source.Close()
	dir := staged.Path + "/image"
	if err := os.MkdirAll(dir+"/root", 0o700); err != nil {
		return Image{}, err
	}
	if _, err := tree.Fill(dir+"/root", func(sink tree.Sink) error {
		return tree.Walker{}.Walk(ctx, source, "/", "/",
			sink)
	}); err != nil {
		return Image{}, err
	}
	if err := change(dir + "/root"); err != nil {
		return Image{}, err
	}
	return s.place(ctx, staged, dir, id, from)
}

// place makes a staged directory the image with an ID.
func (s *Store) place(ctx context.Context, staged *txn.Txn, dir, id string, img Image) (Image, error) {
	if s.ForBuild {
		if err := os.WriteFile(dir+unlisted, nil, 0o600); err != nil {
			return img, err
		}
	}
	if err := (state.File{}).Write(dir+"/state", img.fields()...); err != nil {
		return img, err
	}
	if err := staged.Sync(); err != nil {
		return img, err
	}
	placing := txn.Move(dir, s.data().Image(id)) // another command may have been faster
	img, err := s.open(ctx, id)
	if err != nil && placing != nil {
		err = placing
	}
	return img, err
}

// Parse reads a reference. One that names no registry is in default_kube_registry.
func (s *Store) Parse(reference string) (name.Reference, error) {
	whole := strings.TrimPrefix(reference, "docker://")
	if !config.NamesRegistry(whole) && !s.ForBuild { // a Dockerfile means Docker Hub
		whole = s.Config.KubeRegistry + "/" + whole
	}
	ref, err := image.Registries{Config: s.Config}.ParseReference(whole)
	if err != nil || reference == "" {
		return nil, fmt.Errorf("%q is not an image's name", reference)
	}
	return ref, nil
}

// Get finds an image, and pulls it as the policy says. An empty policy means Always for the tag
// latest, and IfNotPresent for any other. Logins are files as docker login writes them.
func (s *Store) Get(ctx context.Context, reference string, policy Policy, logins []string) (img Image, err error) {
	ref, err := s.Parse(reference)
	if err != nil {
		return img, err
	}
	platform, err := image.Platform(s.Platform)
	if err != nil {
		return img, err
	}
	if policy == "" && ref.Identifier() == "latest" {
		policy = Always
	}
	tag := tagFile(ref, platform)
	if img, done := s.found[tag+string(policy)]; done {
		return img, nil
	}
	if id := s.tagged(tag); id != "" && (s.Offline || policy == Never || policy != Always && !s.Fresh) {
		if img, err = s.open(ctx, id); !tree.Absent(err) {
			return img, err
		}
	}
	if s.Offline {
		return Image{}, nil
	} else if policy == Never {
		return img, fmt.Errorf("%s %w", reference, ErrNotPulled)
	}
	if img, err = s.pull(ctx, ref, platform, logins); err != nil {
		if id := s.tagged(tag); id != "" && s.ForBuild && !s.Fresh && ctx.Err() == nil {
			s.Notes.Warnf("%v\nusing the image that was pulled before", err)
			return s.open(ctx, id)
		}
		return img, err
	}
	if s.found == nil {
		s.found = map[string]Image{}
	}
	s.found[tag+string(policy)] = img
	return img, s.setTag(img.ID, tag, ref)
}

func (s *Store) pull(ctx context.Context, ref name.Reference, platform v1.Platform, logins []string) (img Image,
	err error) {
	if err := os.MkdirAll(s.data().Image(""), 0o700); err != nil {
		return img, err
	}
	if s.Config.AutoGC {
		_, _ = txn.Sweep(s.data().Image("")) // fs gc reports what cannot be removed
	}
	staged, err := txn.Begin(s.data().Image("scratch"), "pull")
	if err != nil {
		return img, err
	}
	defer staged.Abort()
	settings := *s.Config
	if !s.ForBuild {
		settings.ManifestCacheTTL = 0 // the policy says when to ask
	}
	registries := image.Registries{Config: &settings, Notes: s.Notes, Fresh: s.Fresh, Logins: logins,
		Scratch: staged.Path}
	remote, err := registries.Pull(ctx, ref, platform)
	if err != nil {
		return img, err
	}
	_, id, _ := strings.Cut(remote.Digest, ":")
	id = id[:64]
	if img, err = s.open(ctx, id); !tree.Absent(err) {
		return img, err
	}
	if s.Pulling != nil {
		s.Pulling("pulling %s", Short(ref.Name()))
	}
	dir := filepath.Join(staged.Path, "image")
	img = Image{Source: ref.Name(), Platform: platform.String(), Author: remote.Config.Author}
	if err := s.unpack(ctx, remote, &img, dir); err != nil {
		return img, err
	}
	return s.place(ctx, staged, dir, id, img)
}

func (s *Store) unpack(ctx context.Context, remote *image.Image, img *Image, dir string) error {
	if err := os.MkdirAll(dir+"/tags", 0o700); err != nil {
		return err
	}
	if err := os.Mkdir(dir+"/root", 0o755); err != nil {
		return err
	}
	bars := progress.New()
	w, err := archive.Fill(dir+"/root", func(into *archive.Unpacker) error { return remote.Unpack(ctx, into, bars) })
	if bars.Close(); err != nil {
		return err
	} else if len(w.Lost) > 0 {
		s.Notes.Warnf("%s", w.Losses())
	}
	if _, err := image.NewCache(s.Config).Trim(); err != nil {
		s.Notes.Warnf("cannot trim the cache: %v", err)
	}
	encoded, err := json.Marshal(remote.Config.Config)
	img.RawConfig, img.Size = string(encoded), w.Bytes
	return err
}
