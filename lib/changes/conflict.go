package changes

import (
	"context"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// Conflicts finds the paths of a clone that the host has changed too.
//
// Overlayfs keeps no old version of a file. So a path conflicts if the host's ctime for it is later than
// the time at which the clone last agreed with the host. That is cautious: touch counts as a change.
type Conflicts struct {
	// Host is the host's root, and Start and Now are the two sides of the clone.
	Host       *tree.Root
	Start, Now *Stack
	// Created is when the clone was made. Applied has a later time for each path that was applied
	// from it, which also holds for all below that path. A key that ends in "/." is for a directory alone.
	Created time.Time
	Applied map[string]time.Time

	// absent is the last path that the host was found to lack, which saves looking below it.
	absent string
	// replaced says of each directory that was looked at whether the host has put another in its place.
	replaced map[string]bool
	// gone holds the handles of the host's files that the clone no longer has at their own paths.
	gone map[string]bool
}

// OnHost describes what the host has at a path now, without following any symlink. It is nil if
// there is nothing.
func (k *Conflicts) OnHost(name string) *unix.Stat_t {
	if k.absent != "" && tree.Within(name, k.absent) {
		return nil
	}
	st := k.Host.StatExact(name)
	if st == nil {
		k.absent = name
	}
	return st
}

func (k *Conflicts) agreed(name string) time.Time {
	latest := k.Created
	if when := k.Applied[name+"/."]; when.After(latest) {
		latest = when
	}
	for at := name; len(k.Applied) > 0 && at != "/"; at = path.Dir(at) {
		if when := k.Applied[at]; when.After(latest) {
			latest = when
		}
	}
	return latest
}

// Reason says what the host has done at the path of a change. It is empty if there is no conflict.
func (k *Conflicts) Reason(ctx context.Context, c Change) string {
	host := k.OnHost(c.Path)
	switch {
	case host != nil && c.Old == nil && host.Mode&unix.S_IFMT == unix.S_IFDIR && c.New.IsDir():
		return "" // the two are merged
	case host != nil && time.Unix(host.Ctim.Unix()).After(k.agreed(c.Path)):
		return "the host has changed it"
	case host != nil && k.isReplaced(path.Dir(c.Path)):
		return "the host has replaced its directory"
	case host == nil && c.Old == nil && k.wasDeleted(ctx, c):
		return "the host has deleted it"
	}
	return ""
}

// origin returns the handle of the host's file that a node was copied up from. Where the filesystem
// has no handles, that is empty although there was such a file.
func origin(n *Node) (handle string, copied bool) {
	const header = 21 // the version, flags, type and UUID that overlayfs puts before the handle
	if n.dir == nil || !n.InUpper() {
		return "", false
	}
	value, err := tree.Xattr(n.dir.Path()+"/"+n.name, "trusted.overlay.origin")
	return value[min(len(value), header):], err == nil
}

func (k *Conflicts) handleOnHost(name string) string {
	f, err := k.Host.OpenExact(name, unix.O_PATH|unix.O_NOFOLLOW)
	if err != nil {
		return ""
	}
	defer f.Close()
	handle, _, err := unix.NameToHandleAt(int(f.Fd()), "", unix.AT_EMPTY_PATH)
	if err != nil {
		return ""
	}
	return string(handle.Bytes())
}

// isReplaced finds a directory that the host has moved into place. The files in it have old ctimes.
func (k *Conflicts) isReplaced(dir string) bool {
	replaced, known := k.replaced[dir]
	if known || dir == "/" {
		return replaced
	}
	k.Now.find(dir, func(n *Node) {
		was, _ := origin(n)
		renamed := path.Join(n.layer.point, n.lowerPath) != dir
		if now := k.handleOnHost(dir); was != "" && now != "" && !renamed {
			replaced = was != now && k.agreed(dir).Equal(k.Created)
		}
	})
	replaced = replaced || k.isReplaced(path.Dir(dir))
	if k.replaced == nil {
		k.replaced = map[string]bool{}
	}
	k.replaced[dir] = replaced
	return replaced
}

// wasDeleted reports whether a file that looks added was in fact the host's. A file that was copied up
// has an origin, and a new one has none. But a file that the clone has renamed or linked has one too.
func (k *Conflicts) wasDeleted(ctx context.Context, c Change) bool {
	was, copied := origin(c.New)
	if !copied {
		return false
	}
	if st, err := c.New.Stat(); err == nil && st.Nlink > 1 && !c.New.IsDir() {
		return false
	}
	// A deletion changes the directory that held the file.
	dir := path.Dir(c.Path)
	for dir != "/" && k.OnHost(dir) == nil {
		dir = path.Dir(dir)
	}
	if st := k.OnHost(dir); st != nil && !time.Unix(st.Ctim.Unix()).After(k.agreed(c.Path)) {
		return false
	}
	if k.gone == nil {
		k.gone = map[string]bool{}
		note := func(c Change) error {
			if c.Old == nil {
				return nil
			}
			if handle := k.handleOnHost(c.Path); c.New == nil {
				k.gone[handle] = true
			} else if from, _ := origin(c.New); from != handle {
				k.gone[handle] = true
			}
			return nil
		}
		// If this walk fails, the path counts as a conflict.
		_ = Comparison{Visit: note, Unchanged: note}.Run(ctx, k.Start, k.Now)
	}
	return was == "" || !k.gone[was]
}
