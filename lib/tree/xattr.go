package tree

import (
	"maps"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Xattrs reads the extended attributes of a path, without following its last
// element. SELinux labels and overlayfs's marks mean nothing in another place,
// so they are left out.
func Xattrs(path string) (map[string]string, error) {
	attrs, err := readXattrs(path, func(buf []byte) (int, error) { return unix.Llistxattr(path, buf) }, unix.Lgetxattr)
	return onlyPortable(attrs), err
}

func onlyPortable(attrs map[string]string) map[string]string {
	maps.DeleteFunc(attrs, func(name, _ string) bool { return !portable(name) })
	return attrs
}

// openXattrs reads all the attributes of an open file. Most have none, which this finds out cheaply.
func openXattrs(fd int) (map[string]string, error) {
	if n, err := unix.Flistxattr(fd, nil); n == 0 || err == unix.ENOTSUP {
		return nil, nil
	}
	return readXattrs(fdPath(fd), func(buf []byte) (int, error) { return unix.Flistxattr(fd, buf) }, unix.Getxattr)
}

func readXattrs(
	path string, list func([]byte) (int, error), get func(path, name string, buf []byte) (int, error),
) (map[string]string, error) {
	names, err := sized(list)
	if err == unix.ENOTSUP || (err == nil && names == "") {
		return nil, nil
	} else if err != nil {
		return nil, pathError("list attributes of", path, err)
	}
	attrs := map[string]string{}
	for name := range strings.SplitSeq(strings.TrimSuffix(names, "\x00"), "\x00") {
		if attrs[name], err = sized(func(buf []byte) (int, error) { return get(path, name, buf) }); err != nil {
			return nil, pathError("read "+name+" of", path, err)
		}
	}
	return attrs, nil
}

// Xattr reads one extended attribute.
func Xattr(path, name string) (string, error) {
	return sized(func(buf []byte) (int, error) { return unix.Lgetxattr(path, name, buf) })
}

// Xattr reads one extended attribute of the root's own directory.
func (r *Root) Xattr(name string) (string, error) {
	return sized(func(buf []byte) (int, error) { return unix.Fgetxattr(int(r.dir.Fd()), name, buf) })
}

// lacksXattrs reports whether a name in the root's own directory surely has no portable attribute.
func (r *Root) lacksXattrs(name string) bool {
	var names [256]byte
	cname, err := unix.BytePtrFromString(name)
	if err != nil {
		return false
	}
	n, _, errno := unix.Syscall6(unix.SYS_LISTXATTRAT, r.dir.Fd(), uintptr(unsafe.Pointer(cname)),
		unix.AT_SYMLINK_NOFOLLOW, uintptr(unsafe.Pointer(&names)), uintptr(len(names)), 0)
	size := int(n)
	if errno != 0 { // that call came with Linux 6.13
		if size, err = unix.Llistxattr(r.Path()+"/"+name, names[:]); err != nil {
			return false
		}
	}
	return !slices.ContainsFunc(strings.FieldsFunc(string(names[:size]), func(c rune) bool { return c == 0 }), portable)
}

func portable(xattr string) bool {
	return xattr != "security.selinux" && !strings.HasPrefix(xattr, "trusted.overlay.")
}

// sized calls read with a small buffer, then with the largest that Linux allows.
func sized(read func([]byte) (int, error)) (string, error) {
	buf := make([]byte, 256)
	n, err := read(buf)
	if err == unix.ERANGE {
		buf = make([]byte, 64<<10)
		n, err = read(buf)
	}
	if err != nil {
		return "", err
	}
	return string(buf[:n]), nil
}
