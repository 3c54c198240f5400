package archive

import (
	"archive/tar"
	"cmp"
	"encoding/binary"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/tree"
)

// textACL is an ACL as tar --acls stores it. It may name users, who can only be
// looked up once the tree has its own /etc/passwd.
type textACL struct{ path, xattr, text string }

func (u *Unpacker) noteACLs(h *tar.Header, e *tree.Entry) {
	for _, kind := range []string{"access", "default"} {
		xattr := "system.posix_acl_" + kind
		if text := h.PAXRecords["SCHILY.acl."+kind]; text != "" && e.Xattrs[xattr] == "" {
			u.acls = append(u.acls, textACL{path.Clean("/" + h.Name), xattr, text})
		}
	}
}

func (u *Unpacker) applyACLs() error {
	for _, acl := range u.acls {
		handle, err := u.root.Open(acl.path, unix.O_PATH|unix.O_NOFOLLOW)
		if err != nil {
			continue // a later layer removed it
		}
		top, _, _ := strings.Cut(acl.path[1:], "/")
		value, err := encodeACL(acl.text, func(database, name string) (string, bool) {
			// The second path is for an archive with one top directory.
			return u.lookUp(name, "/etc/"+database, "/"+top+"/etc/"+database)
		})
		if err == nil {
			err = unix.Setxattr(tree.FDPath(handle), acl.xattr, value, 0)
		}
		handle.Close()
		if err != nil {
			u.Lost[fmt.Sprintf("%s (%v)", acl.xattr, err)] = true
		}
	}
	return nil
}

func (u *Unpacker) lookUp(name string, databases ...string) (id string, found bool) {
	for _, database := range databases {
		content, _ := u.root.ReadFile(database, 64<<20) // a missing file counts as empty
		for line := range strings.Lines(string(content)) {
			if fields := strings.Split(line, ":"); len(fields) > 3 && fields[0] == name {
				return fields[2], true
			}
		}
	}
	return "", false
}

// encodeACL turns entries such as user:alice:rw-[:ID] into the kernel's form.
func encodeACL(text string, lookUp func(database, name string) (string, bool)) ([]byte, error) {
	type entry struct {
		Tag, Permissions uint16
		ID               uint32
	}
	var entries []entry
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		item, _, _ = strings.Cut(item, "#")
		fields := strings.Split(strings.TrimSpace(item), ":")
		e := entry{
			Tag: map[string]uint16{"user": 0x01, "group": 0x04, "mask": 0x10, "other": 0x20}[fields[0]], ID: ^uint32(0),
		}
		if len(fields) < 3 || e.Tag == 0 {
			return nil, fmt.Errorf("cannot read %q", item)
		}
		for i, letter := range "xwr" {
			if strings.ContainsRune(fields[2], letter) {
				e.Permissions |= 1 << i
			}
		}
		if who := fields[1]; who != "" {
			if len(fields) > 3 {
				who = fields[3]
			} else if id, ok := lookUp(strings.Replace(fields[0], "user", "passwd", 1), who); ok {
				who = id
			}
			id, err := strconv.ParseUint(who, 10, 32)
			if err != nil {
				return nil, fmt.Errorf("the tree has no %s %q", fields[0], who)
			}
			e.Tag, e.ID = e.Tag<<1, uint32(id)
		}
		entries = append(entries, e)
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	return binary.Append([]byte{2, 0, 0, 0}, binary.LittleEndian, entries)
}
