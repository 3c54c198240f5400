package image

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"sdme/lib/config"
	"sdme/lib/fetch"
	"sdme/lib/size"
	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// Cache stores blobs by digest, and the digest that each tag last had. A blob's modification time is
// the time of its last use. Blobs are verified when they are read, so they are not synced. A blob that
// is removed while it is open stays readable, so readers take no lock.
type Cache struct {
	dir string
	// Limit is the size that Trim reduces the cache to.
	Limit size.Bytes
}

// NewCache returns the configured cache.
func NewCache(cfg *config.Config) *Cache {
	return &Cache{cfg.Cache(), cfg.CacheMaxSize}
}

// Dir is where the cache is.
func (c *Cache) Dir() string { return c.dir }

func (c *Cache) blobPath(digest string) string {
	return filepath.Join(c.dir, "blobs", strings.Replace(digest, ":", "/", 1))
}

// Dirs lists the directories of the cache in which files are staged.
func (c *Cache) Dirs() []string {
	return []string{c.blobPath("sha256:"), c.blobPath("sha512:"), c.blobPath(packed), filepath.Join(c.dir, "tags")}
}

func (c *Cache) tagPath(reference string) string {
	return filepath.Join(c.dir, "tags", strings.TrimPrefix(fetch.Digest([]byte(reference)), "sha256:"))
}

// tag returns the digest that a tag had, and when, if its manifest is still here.
func (c *Cache) tag(reference string) (digest string, when time.Time) {
	var fetched int64
	_, err := state.Read(c.tagPath(reference), state.String("DIGEST", &digest), state.Int("FETCHED", &fetched))
	if err != nil || fetch.CheckDigest(digest) != nil {
		return "", when
	}
	if _, err := os.Stat(c.blobPath(digest)); err != nil {
		return "", when
	}
	return digest, time.Unix(fetched, 0)
}

func (c *Cache) setTag(reference string, manifest []byte) (string, error) {
	digest, now := fetch.Digest(manifest), time.Now().Unix()
	for _, path := range []string{c.blobPath(digest), c.tagPath(reference)} {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return "", err
		}
	}
	if err := txn.WriteFile(c.blobPath(digest), manifest, 0o600); err != nil {
		return "", err
	}
	return digest, state.File{}.Write(c.tagPath(reference), state.String("REFERENCE", &reference),
		state.String("DIGEST", &digest), state.Int("FETCHED", &now))
}

// Cached is a blob in the cache.
type Cached struct {
	Digest   string    `json:"digest"`
	Size     int64     `json:"size"`
	LastUsed time.Time `json:"last_used"`
	// InUse is true of a packed image that a root filesystem shares.
	InUse bool `json:"in_use"`
}

// List returns the blobs, the most recently used first.
func (c *Cache) List() (blobs []Cached, total size.Bytes, err error) {
	for _, algorithm := range []string{"sha256:", "sha512:", packed} {
		entries, err := os.ReadDir(c.blobPath(algorithm))
		if err != nil && !tree.Absent(err) {
			return nil, 0, err
		}
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil &&
				fetch.CheckDigest(strings.Replace(algorithm, packed, "sha256:", 1)+entry.Name()) == nil {
				st, _ := info.Sys().(*syscall.Stat_t)
				blobs = append(blobs, Cached{algorithm + entry.Name(), info.Size(), info.ModTime(),
					algorithm == packed && st.Nlink > 1})
				total += size.Bytes(info.Size())
			}
		}
	}
	slices.SortStableFunc(blobs, func(a, b Cached) int { return b.LastUsed.Compare(a.LastUsed) })
	return blobs, total, nil
}

// Trim removes the least recently used blobs until the rest fit the limit, and returns how much that
// freed.
func (c *Cache) Trim() (freed size.Bytes, err error) {
	blobs, total, err := c.List()
	for _, b := range slices.Backward(blobs) {
		if (total-freed > c.Limit || c.Limit == 0) && !b.InUse {
			err = errors.Join(err, tree.RemoveAll(c.blobPath(b.Digest)))
			freed += size.Bytes(b.Size)
		}
	}
	for _, dir := range c.Dirs() {
		_, failed := txn.Sweep(dir)
		err = errors.Join(err, failed)
	}
	tags, _ := os.ReadDir(filepath.Join(c.dir, "tags")) // a missing directory counts as empty
	for _, entry := range tags {
		var reference string
		path := filepath.Join(c.dir, "tags", entry.Name())
		if _, failed := state.Read(path, state.String("REFERENCE", &reference)); failed == nil &&
			path == c.tagPath(reference) {
			if digest, _ := c.tag(reference); digest == "" {
				err = errors.Join(err, tree.RemoveAll(path))
			}
		}
	}
	return freed, err
}
