package tree

import (
	"io"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// StartWriteback makes the writer start writeback as it goes, and fill files on another thread while
// it creates the next ones. It is for a new tree that is synced at the end.
func (w *Writer) StartWriteback() {
	w.disk.eager = true
	w.later = &copier{jobs: make(chan copyJob, 64), done: make(chan struct{})}
	go w.later.run(w)
}

// copier copies content between open files in the background. It never creates or removes a name, so
// those still change in order. A nil copier accepts no work.
type copier struct {
	jobs    chan copyJob
	done    chan struct{}
	closed  bool
	failed  atomic.Bool
	failure error
}

type copyJob struct {
	from, to int
	entry    *Entry
}

// take queues a copy, and reports whether it did. If so, the copier closes fd.
func (c *copier) take(fd int, e *Entry, content io.Reader) bool {
	source, isFile := content.(*os.File)
	// After a failure the writer copies the file itself, and so gets the error directly.
	if c == nil || !isFile || len(e.Xattrs) > 0 || c.closed || c.failed.Load() {
		return false
	}
	from, err := unix.FcntlInt(source.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		c.jobs <- copyJob{from, fd, e}
	}
	return err == nil
}

func (c *copier) run(w *Writer) {
	defer close(c.done)
	d := disk{root: w.root, eager: true}
	defer d.flushing.Wait()
	for job := range c.jobs {
		source := os.NewFile(uintptr(job.from), job.entry.Path)
		err := c.failure
		if err == nil {
			err = d.fill(job.to, job.entry, source)
		}
		if err == nil {
			err = w.setAttributes(job.to, job.entry)
		}
		source.Close()
		if failed := unix.Close(job.to); err == nil {
			err = failed
		}
		if err != nil && !c.failed.Swap(true) {
			c.failure = pathError("write", job.entry.Path, err)
		}
	}
}

func (c *copier) wait() error {
	if c == nil {
		return nil
	}
	if !c.closed {
		c.closed = true
		close(c.jobs)
	}
	<-c.done
	return c.failure
}
