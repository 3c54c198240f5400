// Package idmap shifts user and group IDs between a user namespace and the host.
package idmap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/tree"
)

// Block is the size and the alignment of ranges, as nspawn wants them.
const Block = 65536

// spare is the on-disk owner of the files that the host's root creates through an idmapped mount.
// Without it, overlayfs could not create its work files.
const spare = 0x7ffffffe

// Range is the host IDs that a user namespace's IDs, from 0 up, are mapped to. The zero value maps
// nothing.
type Range struct{ Base, Count int }

func (r Range) String() string { return fmt.Sprintf("%d:%d", r.Base, r.Count) }

// Parse reads BASE:COUNT.
func Parse(s string) (r Range, err error) {
	if _, err := fmt.Sscanf(s, "%d:%d", &r.Base, &r.Count); err != nil || r.String() != s || r.Base < Block ||
		r.Count < Block || r.Base > spare-r.Count {
		return Range{}, fmt.Errorf("%q is not a range of IDs", s)
	}
	return r, nil
}

// Namespace creates a user namespace with this mapping, for use in idmapped mounts.
func (r Range) Namespace() (*os.File, error) {
	mappings := []syscall.SysProcIDMap{{ContainerID: 0, HostID: r.Base, Size: r.Count},
		{ContainerID: spare, HostID: 0, Size: 1}}
	holder := exec.Command("/bin/sh", "-c", "read -r _")
	holder.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWUSER, UidMappings: mappings, GidMappings: mappings,
	}
	stdin, err := holder.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := holder.Start(); err != nil {
		return nil, fmt.Errorf("make a user namespace: %w", err)
	}
	defer holder.Wait() //nolint:errcheck // read fails, at the end of its input
	defer stdin.Close()
	return os.Open(fmt.Sprintf("/proc/%d/ns/user", holder.Process.Pid))
}

// Shifted returns a detached mount of path whose owners are shifted by a Namespace.
func Shifted(path string, namespace *os.File) (*os.File, error) {
	clone, err := mount.CloneOne(path)
	if err != nil {
		return nil, err
	}
	err = unix.MountSetattr(int(clone.Fd()), "", unix.AT_EMPTY_PATH, &unix.MountAttr{
		Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(namespace.Fd()),
	})
	if err != nil {
		clone.Close()
		return nil, fmt.Errorf("the kernel cannot shift the owners on the filesystem of %s: %w", path, err)
	}
	return clone, nil
}

// AsRoot runs fn so that the files it creates belong to the namespace's root. A filesystem that the
// namespace has mounted accepts no owner from outside it.
func (r Range) AsRoot(fn func() error) error {
	if r.Count == 0 {
		return fn()
	}
	return mount.OnOwnThread(func() error {
		header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
		// Leaving ID 0 drops the capabilities over files, so they are raised again.
		if err := errors.Join(unix.Capget(&header, &sets[0]), unix.Setfsgid(r.Base), unix.Setfsuid(r.Base),
			unix.Capset(&header, &sets[0])); err != nil {
			return err
		}
		return fn()
	})
}

// Shift turns an entry's IDs from the namespace's into the host's.
func (r Range) Shift(e *tree.Entry) {
	r.translate(e, func(id uint32) uint32 {
		if int(id) >= r.Count {
			id = 65534 // nobody
		}
		return uint32(r.Base) + id
	})
}

// Unshift turns an entry's IDs from the host's into the namespace's. IDs outside the range are
// unchanged.
func (r Range) Unshift(e *tree.Entry) {
	r.translate(e, func(id uint32) uint32 {
		if id == spare {
			return 0
		} else if int(id) >= r.Base && int(id) < r.Base+r.Count {
			return id - uint32(r.Base)
		}
		return id
	})
}

// translate maps an entry's owner and group, and the IDs in its ACLs and file capabilities.
func (r Range) translate(e *tree.Entry, to func(uint32) uint32) {
	if r.Count == 0 || e == nil {
		return
	}
	e.UID, e.GID = int(to(uint32(e.UID))), int(to(uint32(e.GID)))
	le := binary.LittleEndian
	for name, value := range e.Xattrs {
		data := []byte(value)
		switch {
		case name == "system.posix_acl_access" || name == "system.posix_acl_default":
			const namedUser, namedGroup = 0x02, 0x08
			for at := 4; at+8 <= len(data); at += 8 {
				if tag := le.Uint16(data[at:]); tag == namedUser || tag == namedGroup {
					le.PutUint32(data[at+4:], to(le.Uint32(data[at+4:])))
				}
			}
		case name == "security.capability" && len(data) >= 20:
			// Revision 3 is revision 2 with the ID of the root for whom it counts.
			data = append(data, 0, 0, 0, 0)[:24]
			root := to(le.Uint32(data[20:]))
			if data[3] = 3; root == 0 {
				data[3], data = 2, data[:20]
			} else {
				le.PutUint32(data[20:], root)
			}
		}
		e.Xattrs[name] = string(data)
	}
}

// CanShift fails unless all of the paths can be idmapped.
func (r Range) CanShift(paths ...string) error {
	namespace, err := r.Namespace()
	if err != nil {
		return err
	}
	defer namespace.Close()
	for _, path := range paths {
		shifted, err := Shifted(path, namespace)
		if err != nil {
			return err
		}
		shifted.Close()
	}
	return nil
}
