// Package devices gives a container copies of device nodes of the host. A bind of the node itself would
// belong to nobody in a user namespace.
package devices

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// walk passes on a device, or all that is in a directory of them, under the path as.
func walk(device spec.Bind, as string, sink tree.Sink) error {
	host, err := tree.OpenRoot("/")
	if err != nil {
		return err
	}
	defer host.Close()
	real, err := filepath.EvalSymlinks(device.Host)
	if err != nil {
		return fault.Errorf("the host has no device %s",
			text.Printable(device.Host)).Hint("plug it in, or load its driver")
	}
	walker := tree.Walker{Skip: func(_ string, st *unix.Stat_t) bool {
		return !slices.Contains([]uint32{unix.S_IFCHR, unix.S_IFBLK, unix.S_IFDIR, unix.S_IFLNK}, st.Mode&unix.S_IFMT)
	}}
	return walker.Walk(context.Background(), host, real, as, func(e *tree.Entry, _ io.Reader) error {
		e.Xattrs = nil // the users in an ACL are the host's
		return sink(e, nil)
	})
}

func kind(e *tree.Entry) string {
	return map[uint32]string{unix.S_IFCHR: "char", unix.S_IFBLK: "block"}[e.Type()]
}

// Allowed returns the value of DeviceAllow= for each node.
func Allowed(devices []spec.Bind) (rules []string, err error) {
	for _, device := range devices {
		before, access := len(rules), "rwm"
		if device.ReadOnly {
			access = "rm"
		}
		err := walk(device, "/device", func(e *tree.Entry, _ io.Reader) error {
			if kind(e) != "" {
				rules = append(rules, fmt.Sprintf("/dev/%s/%d:%d %s", kind(e), unix.Major(e.Device),
					unix.Minor(e.Device), access))
			}
			return nil
		})
		if err != nil {
			return rules, err
		} else if len(rules) == before {
			return rules, fault.Errorf("%s is not a device, or a directory with one", text.Printable(device.Host)).
				Hint("for other files, use a bind")
		}
	}
	return rules, nil
}

// Mount puts a tmpfs on dir, with each device under its index, and with the container's IDs as owners.
func Mount(dir string, devices []spec.Bind, ids idmap.Range) error {
	if len(devices) == 0 {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NOEXEC, "mode=700,size=1M"); err != nil {
		return os.NewSyscallError("mount a tmpfs for the devices", err)
	}
	_, err := tree.Fill(dir, func(sink tree.Sink) error {
		for i, device := range devices {
			err := walk(device, "/"+strconv.Itoa(i), func(e *tree.Entry, content io.Reader) error {
				ids.Shift(e)
				return sink(e, content)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return err
}
