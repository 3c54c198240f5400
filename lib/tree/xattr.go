package tree

import (
	"strings"

	"golang.org/x/sys/unix"
)

// Xattrs reads the extended attributes of a path, without following its last
// element. SELinux labels and overlayfs's marks mean nothing in another place,
// so they are left out.
func Xattrs(path string) (map[string]string, error) {
	names, err := sized(func(buf []byte) (int, error) { return unix.Llistxattr(path, buf) })
	if err == unix.ENOTSUP || (err == nil && names == "") {
		return nil, nil
	} else if err != nil {
		return nil, pathError("list attributes of", path, err)
	}
	attrs := map[string]string{}
	for name := range strings.SplitSeq(strings.TrimSuffix(names, "\x00"), "\x00") {
		if !portable(name) {
			continue
		}
		if attrs[name], err = Xattr(path, name); err != nil {
			return nil, pathError("read "+name+" of", path, err)
		}
	}
	return attrs, nil
}

// Xattr reads one extended attribute.
func Xattr(path, name string) (string, error) {
	return sized(func(buf []byte) (int, error) { return unix.Lgetxattr(path, name, buf) })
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
