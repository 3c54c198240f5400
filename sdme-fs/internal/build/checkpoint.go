package build

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/state"
	"sdme/lib/tree"
	"sdme/lib/txn"
)

// checkpoint is a copy of the upper layer after the last successful step. A build resumes from it and
// not from the container, which also holds the changes of the failed step.
type checkpoint struct {
	dir string
	// copied has the inode and change time that each path had when it was copied.
	copied map[string][2]int64
}

func (c *checkpoint) statePath() string { return filepath.Join(c.dir, "state") }
func (c *checkpoint) upper() string     { return filepath.Join(c.dir, "upper") }

// bootID ties a checkpoint to this boot of the host, so that it needs no sync.
func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without one, no checkpoint is trusted
	return strings.TrimSpace(string(id))
}

// key names the step that was done last, or is empty.
func (c *checkpoint) key() string {
	var key, boot string
	if _, err := state.Read(c.statePath(), state.String("STEP", &key), state.String("BOOT_ID", &boot)); err != nil ||
		boot == "" || boot != bootID() {
		return ""
	}
	return key
}

func (c *checkpoint) discard() error { return txn.Discard(c.dir) }

// restore replaces the upper layer of a container that has never run.
func (c *checkpoint) restore(ctx context.Context, upper string) error {
	// The new container's machine ID is also on its command line.
	const machineID = "/etc/machine-id"
	_, err := mirror(ctx, c.upper(), upper, map[string][2]int64{}, machineID)
	return err
}

// update copies what has changed since the last time.
func (c *checkpoint) update(ctx context.Context, upper, key string) (err error) {
	if err := tree.RemoveAll(c.statePath()); err != nil {
		return err
	}
	if err := os.MkdirAll(c.upper(), 0o700); err != nil {
		return err
	}
	if c.copied, err = mirror(ctx, upper, c.upper(), c.copied, "/var/log/journal"); err != nil {
		return err
	}
	boot := bootID()
	return state.File{}.Write(c.statePath(), state.String("STEP", &key), state.String("BOOT_ID", &boot))
}

// mirror makes one upper layer equal to another, except for the path spared. It skips the files that
// are unchanged since before, and returns the inode and ctime of every file.
func mirror(
	ctx context.Context, from, to string, before map[string][2]int64, spared string,
) (map[string][2]int64, error) {
	source, err := tree.OpenRoot(from)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	target, err := tree.OpenRoot(to)
	if err != nil {
		return nil, err
	}
	defer target.Close()
	w := tree.NewWriter(target)
	defer w.Close()
	w.Verbatim = true
	now := map[string][2]int64{}
	changed := tree.Walker{Verbatim: true, Skip: func(path string, st *unix.Stat_t) bool {
		now[path] = [2]int64{int64(st.Ino), st.Ctim.Nano()}
		// All hard links to one inode are copied together, or they would become separate files.
		return path != spared && tree.Within(path, spared) || path == spared && st.Mode&unix.S_IFMT != unix.S_IFDIR ||
			st.Mode&unix.S_IFMT != unix.S_IFDIR && (st.Nlink == 1 || st.Mode&unix.S_IFMT == unix.S_IFCHR) &&
				now[path] == before[path]
	}}
	err = changed.Walk(ctx, source, "/", "/", func(e *tree.Entry, content io.Reader) error {
		if e.IsDir() {
			dropStaleXattrs(target, e)
		} else if e.Type() == unix.S_IFCHR {
			e.LinkTo = "" // whiteouts are hard links to one inode, which need not be preserved
		}
		return w.Add(e, content)
	})
	if err != nil {
		return nil, err
	}
	var gone []string
	err = tree.Walker{Shallow: true, Skip: func(path string, _ *unix.Stat_t) bool {
		_, present := now[path]
		if !present && !tree.Within(path, spared) {
			gone = append(gone, path)
		}
		return !present
	}}.Walk(ctx, target, "/", "/", tree.Discard)
	for _, path := range gone {
		if err == nil {
			err = target.RemoveAll(path)
		}
	}
	if err != nil {
		return nil, err
	}
	return now, w.Finish()
}

// dropStaleXattrs removes the extended attributes of an existing directory that its new version does
// not have.
func dropStaleXattrs(target *tree.Root, e *tree.Entry) {
	dir, err := target.Open(e.Path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return
	}
	defer dir.Close()
	names := make([]byte, 64<<10)
	n, _ := unix.Flistxattr(int(dir.Fd()), names)
	for name := range strings.SplitSeq(string(names[:max(n, 0)]), "\x00") {
		if _, kept := e.Xattrs[name]; !kept && name != "" {
			_ = unix.Fremovexattr(int(dir.Fd()), name) // only security labels cannot be removed
		}
	}
}
