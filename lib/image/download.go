package image

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"sdme/lib/fetch"
	"sdme/lib/progress"
	"sdme/lib/txn"
)

// open reads a blob from the cache. A missing or damaged blob is downloaded into the cache at full
// speed, while the reader follows the growing file.
func (c *Cache) open(
	ctx context.Context, digest string, bar *progress.Bar, get func(context.Context) (io.ReadCloser, error),
) (io.ReadCloser, error) {
	if err := fetch.CheckDigest(digest); err != nil {
		return nil, err
	}
	path := c.blobPath(digest)
	if cached, err := os.Open(path); err == nil {
		if _, err := io.Copy(io.Discard,
			fetch.Verified(io.NewSectionReader(cached, 0, 1<<62), path, digest)); err == nil {
			_ = os.Chtimes(path, time.Time{}, time.Now()) // at worst it is removed early
			return readCloser{bar.Reader(cached), cached}, nil
		}
		cached.Close()
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	// Two pulls of one blob each stage their own, and rename the same bytes into place.
	staged, err := txn.BeginFile(path, "pull")
	if err != nil {
		return nil, err
	}
	file, err := os.Open(staged.Path)
	if err != nil {
		staged.Abort()
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	f := &follower{file: file, cancel: cancel}
	f.grown.L = &f.mu
	f.downloading.Go(func() {
		defer staged.Abort()
		body, err := get(ctx)
		if err == nil {
			defer body.Close()
			_, err = io.CopyBuffer(io.MultiWriter(staged.File, f),
				bar.Reader(fetch.Verified(body, "the blob from the registry", digest)), make([]byte, 256<<10))
		}
		if err == nil {
			if err = os.Rename(staged.Path, path); err == nil {
				err = io.EOF
			}
		}
		f.advance(0, err)
	})
	return f, nil
}

// follower reads a file that is still being written.
type follower struct {
	file        *os.File
	cancel      context.CancelFunc
	downloading sync.WaitGroup

	mu     sync.Mutex
	grown  sync.Cond
	unread int64
	end    error
}

func (f *follower) advance(n int, end error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unread, f.end = f.unread+int64(n), end
	f.grown.Signal()
}

// Write records that more bytes have been written to the file.
func (f *follower) Write(p []byte) (int, error) {
	f.advance(len(p), nil)
	return len(p), nil
}

func (f *follower) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.unread == 0 && f.end == nil {
		f.grown.Wait()
	}
	if f.unread == 0 || f.end != nil && !errors.Is(f.end, io.EOF) {
		return 0, f.end
	}
	n, err := f.file.Read(p[:min(int64(len(p)), f.unread)])
	f.unread -= int64(n)
	return n, err
}

func (f *follower) Close() error {
	f.cancel()
	f.downloading.Wait()
	return f.file.Close()
}
