package image

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"sdme/lib/fetch"
	"sdme/lib/txn"
)

// packed is the kind of cache entry that holds a whole image as a squashfs. A root filesystem is a
// hard link to that file, so an entry with several links is in use.
const packed = "packed:"

func (c *Cache) packedPath(key string) string {
	return c.blobPath(packed + strings.TrimPrefix(fetch.Digest([]byte(key)), "sha256:"))
}

// TakePacked puts the cached squashfs for a key at path, and reports whether there was one.
func (c *Cache) TakePacked(key, path string) bool {
	_ = os.Chtimes(c.packedPath(key), time.Time{}, time.Now()) // at worst it is removed early
	return linkOrCopy(c.packedPath(key), path) == nil
}

// KeepPacked adds a squashfs to the cache. The file must be synced already, because unlike a blob it
// has no digest to verify.
func (c *Cache) KeepPacked(key, path string) error {
	if c.Limit == 0 {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(c.packedPath(key)), 0o700); err != nil {
		return err
	}
	if err := linkOrCopy(path, c.packedPath(key)); !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}

func linkOrCopy(from, to string) error {
	if err := os.Link(from, to); !errors.Is(err, syscall.EXDEV) {
		return err
	}
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	staged, err := txn.BeginFile(to, "copy")
	if err != nil {
		return err
	}
	defer staged.Abort()
	if _, err := io.Copy(staged.File, source); err != nil {
		return err
	} else if err := staged.File.Sync(); err != nil {
		return err
	}
	return staged.Rename()
}
