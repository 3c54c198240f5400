package store

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/google/go-containerregistry/pkg/name"

	"sdme/lib/app"
	"sdme/lib/archive"
	"sdme/lib/cli"
	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/lib/lock"
	"sdme/lib/progress"
	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Images are unpacked once, into images/ID/root, and shared by all pods. ID is the manifest's
// digest, and a file in ID/tags stands for each name that it was pulled by.
type Images struct {
	Env *cli.Env
	// Fresh asks the registry whatever the pull policy is. Offline never asks it, and changes nothing.
	Fresh, Offline bool

	held  []*lock.Lock
	found map[string]Image
}

// Image is an unpacked image. With Offline, an image that has not been pulled has no ID.
type Image struct {
	ID string
	app.Config
}

// Close releases the locks that keep prune from removing the images.
func (s *Images) Close() {
	for _, held := range s.held {
		held.Release()
	}
}

func (s *Images) dir(id string) string { return s.Env.Containers.Data().Image(id) }

func tagFile(ref name.Reference) string {
	return fmt.Sprintf("tags/%x", sha256.Sum256([]byte(ref.Name())))
}

// known returns the ID of the image that a reference last resolved to.
func (s *Images) known(ref name.Reference) (id string) {
	var newest time.Time
	entries, _ := os.ReadDir(filepath.Dir(s.dir("any"))) // a missing directory counts as empty
	for _, entry := range entries {
		if info, err := os.Stat(filepath.Join(s.dir(entry.Name()), tagFile(ref))); err == nil &&
			entry.Name()[0] != '.' && info.ModTime().After(newest) {
			id, newest = entry.Name(), info.ModTime()
		}
	}
	return id
}

// open locks an image against prune, and reads its settings.
func (s *Images) open(ctx context.Context, id string) (img Image, err error) {
	if !s.Offline {
		held, err := lock.In(s.Env.Config.Datadir).Wait(ctx, datadir.LockImage, id, lock.Shared)
		if err != nil {
			return img, err
		}
		s.held = append(s.held, held)
	}
	var config string
	if _, err := state.Read(s.dir(id)+"/state", state.String("IMAGE_CONFIG", &config)); err != nil {
		return img, err
	}
	img.ID = id
	img.Config, err = app.ParseConfig(config)
	return img, err
}

// Get finds an image, and pulls it as the policy says. Logins are files as docker login writes them.
func (s *Images) Get(ctx context.Context, reference, policy string, logins []string) (img Image, err error) {
	settings := *s.Env.Config
	settings.ManifestCacheTTL = 0 // the policy says when to ask
	registries := image.Registries{Config: &settings, Notes: s.Env, Fresh: s.Fresh, Logins: logins}
	whole := reference
	if !config.NamesRegistry(reference) {
		whole = settings.KubeRegistry + "/" + reference
	}
	ref, err := registries.ParseReference(whole)
	if err != nil {
		return img, fmt.Errorf("%q is not an image's name", reference)
	}
	if policy == "" && ref.Identifier() == "latest" {
		policy = "Always"
	}
	if img, done := s.found[ref.Name()+policy]; done {
		return img, nil
	}
	if id := s.known(ref); id != "" && (s.Offline || policy == "Never" || policy != "Always" && !s.Fresh) {
		if img, err = s.open(ctx, id); !tree.Absent(err) {
			return img, err
		}
	}
	if s.Offline {
		return Image{}, nil
	} else if policy == "Never" {
		return img, fault.Errorf("%s has not been pulled, and its imagePullPolicy is Never", reference).
			Hint("apply it once with IfNotPresent")
	}
	if img, err = s.pull(ctx, registries, ref); err == nil {
		if s.found == nil {
			s.found = map[string]Image{}
		}
		s.found[ref.Name()+policy] = img
	}
	return img, err
}

func (s *Images) pull(ctx context.Context, registries image.Registries, ref name.Reference) (img Image, err error) {
	if err := s.Env.Containers.Prepare("images"); err != nil {
		return img, err
	}
	staged, err := txn.Begin(s.dir("scratch"), "pull")
	if err != nil {
		return img, err
	}
	defer staged.Abort()
	registries.Scratch = staged.Path
	platform, _ := image.Platform("") // the default platform always parses
	remote, err := registries.Pull(ctx, ref, platform)
	if err != nil {
		return img, err
	}
	_, id, _ := strings.Cut(remote.Digest, ":")
	if img, err = s.open(ctx, id[:64]); tree.Absent(err) {
		s.Env.Progressf("pulling %s", ref)
		dir := filepath.Join(staged.Path, "image")
		if err := s.unpack(ctx, remote, ref, dir); err != nil {
			return img, err
		}
		if err := staged.Sync(); err != nil {
			return img, err
		}
		placing := txn.Move(dir, s.dir(id[:64])) // another pull may have been faster
		if img, err = s.open(ctx, id[:64]); err != nil && placing != nil {
			err = placing
		}
	}
	if err != nil || s.known(ref) == img.ID {
		return img, err
	}
	return img, txn.WriteFile(filepath.Join(s.dir(img.ID), tagFile(ref)), []byte(ref.Name()+"\n"), 0o600)
}

func (s *Images) unpack(ctx context.Context, remote *image.Image, ref name.Reference, dir string) error {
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
		s.Env.Warnf("%s", w.Losses())
	}
	if _, err := image.NewCache(s.Env.Config).Trim(); err != nil {
		s.Env.Warnf("cannot trim the cache: %v", err)
	}
	encoded, err := json.Marshal(remote.Config.Config)
	config, source := string(encoded), ref.Name()
	if err != nil {
		return err
	}
	return state.File{}.Write(dir+"/state", state.String("SOURCE", &source), state.String("IMAGE_CONFIG", &config))
}
