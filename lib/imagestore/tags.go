package imagestore

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"sdme/lib/caps"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/image"
	"sdme/lib/lock"
	"sdme/lib/tree"
	"sdme/lib/txn"
	"sdme/lib/usage"
)

// Short spells a full reference as people type it, as in nginx:latest.
func Short(reference string) string {
	if rest, onHub := strings.CutPrefix(reference, name.DefaultRegistry+"/"); onHub {
		return strings.TrimPrefix(rest, "library/")
	}
	return reference
}

// tagFile is the file, in an image's directory, that says that a reference leads to it.
func tagFile(ref name.Reference, platform v1.Platform) string {
	key := ref.Name()
	if own, _ := image.Platform(""); !own.Equals(platform) { // the default platform always parses
		key += " " + platform.String()
	}
	return fmt.Sprintf("tags/%x", sha256.Sum256([]byte(key)))
}

// IDs lists the images.
func (s *Store) IDs() (ids []string) {
	entries, _ := os.ReadDir(s.data().Image("")) // a missing directory counts as empty
	for _, entry := range entries {
		if entry.Name()[0] != '.' {
			ids = append(ids, entry.Name())
		}
	}
	return ids
}

// tagged returns the ID of the image that a tag last led to.
func (s *Store) tagged(tag string) (id string) {
	var newest time.Time
	for _, candidate := range s.IDs() {
		if info, err := os.Stat(filepath.Join(s.data().Image(candidate), tag)); err == nil &&
			info.ModTime().After(newest) {
			id, newest = candidate, info.ModTime()
		}
	}
	return id
}

// setTag moves a tag to an image.
func (s *Store) setTag(id, tag string, ref name.Reference) error {
	if s.tagged(tag) == id {
		return nil
	}
	if err := txn.WriteFile(filepath.Join(s.data().Image(id), tag), []byte(ref.Name()+"\n"), 0o600); err != nil {
		return err
	}
	return s.removeTag(tag, id)
}

// removeTag takes a tag from every image but one.
func (s *Store) removeTag(tag, except string) (err error) {
	for _, id := range s.IDs() {
		if id != except {
			err = errors.Join(err, tree.RemoveAll(filepath.Join(s.data().Image(id), tag)))
		}
	}
	return err
}

// Entry is an image under one of its names.
type Entry struct {
	// Name is a short reference, or the start of the ID if no reference leads to the image any more.
	Name, ID string

	tag, reference string
}

// OfBuilds lists the images that only builds have used.
func (s *Store) OfBuilds() []string {
	return slices.DeleteFunc(s.IDs(), func(id string) bool { return !datadir.Exists(s.data().Image(id) + unlisted) })
}

// List returns an entry for each name of each image, except for those of OfBuilds.
func (s *Store) List() (entries []Entry) {
	for _, id := range caps.Without(s.IDs(), s.OfBuilds()) {
		before := len(entries)
		files, _ := os.ReadDir(s.data().Image(id) + "/tags") // without them, it is listed by its ID
		for _, file := range files {
			tag := "tags/" + file.Name()
			content, err := os.ReadFile(filepath.Join(s.data().Image(id), tag))
			if reference := strings.TrimSpace(string(content)); err == nil && file.Name()[0] != '.' &&
				s.tagged(tag) == id {
				entries = append(entries, Entry{Short(reference), id, tag, reference})
			}
		}
		if len(entries) == before {
			entries = append(entries, Entry{Name: id[:min(len(id), 12)], ID: id})
		}
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries
}

// Find returns the entries for a reference, which has one for each platform, or for at least twelve
// digits of an ID.
func (s *Store) Find(typed string) []Entry {
	ref, err := s.Parse(typed)
	digits := strings.TrimPrefix(typed, "sha256:")
	return slices.DeleteFunc(s.List(), func(e Entry) bool {
		return e.Name != typed && (err != nil || e.reference != ref.Name()) && (len(digits) < 12 ||
			!strings.HasPrefix(e.ID, digits))
	})
}

// Open describes the one image that Find finds, and keeps it from being removed until Close.
func (s *Store) Open(ctx context.Context, typed string) (Image, error) {
	entries := slices.CompactFunc(s.Find(typed), func(a, b Entry) bool { return a.ID == b.ID })
	if len(entries) != 1 {
		return Image{}, fault.Errorf("%d images are named %q", len(entries), typed).
			Hint("name one by its digest, from: sdme fs ls --json")
	}
	return s.open(ctx, entries[0].ID)
}

// Remove takes a name from an image. With its last name the image is removed, unless it is in use.
func (s *Store) Remove(ctx context.Context, e Entry) error {
	if slices.ContainsFunc(s.List(), func(other Entry) bool { return other.ID == e.ID && other != e }) {
		return s.removeTag(e.tag, "")
	}
	held, err := s.data().Locks().Take(ctx, datadir.LockImage, e.ID, lock.Exclusive)
	if err != nil && !errors.Is(err, lock.ErrNoRoom) {
		return err
	}
	defer held.Release()
	index, err := usage.Scan(s.data(), nil)
	if err != nil {
		return err
	}
	if err := index.Of(usage.Image, e.ID).Refusal(usage.Image, e.Name); err != nil {
		return err
	}
	if err := txn.Discard(s.data().Image(e.ID)); err != nil || e.tag == "" {
		return err
	}
	return s.removeTag(e.tag, "")
}
