package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/changes"
	"sdme/lib/text"
)

// maxHashed is the size of the largest file whose checksum is given.
const maxHashed = 1 << 30

// what says which properties of a modified path differ. The others are left out.
type what struct {
	Content    *oldNew[contentInfo]       `json:"content,omitempty"`
	Mode       *oldNew[string]            `json:"mode,omitempty"`
	Owner      *oldNew[string]            `json:"owner,omitempty"`
	Attributes *oldNew[map[string]string] `json:"attributes,omitempty"`
}

type oldNew[T any] struct {
	Old T `json:"old"`
	New T `json:"new"`
}

type contentInfo struct {
	Type   string `json:"type"`
	Size   *int64 `json:"size,omitempty"`
	SHA256 string `json:"sha256,omitempty"`
	Target string `json:"target,omitempty"`
	Device string `json:"device,omitempty"`
}

// whatChanged is nil for a path that was added or deleted.
func whatChanged(c changes.Change) *what {
	if c.Old == nil || c.New == nil {
		return nil
	}
	w := &what{}
	if same, _ := changes.SameContent(c.Old, c.New); !same { // content that cannot be read counts as changed
		w.Content = &oldNew[contentInfo]{describeContent(c.Old), describeContent(c.New)}
	}
	if before, now := c.Old.Mode&0o7777, c.New.Mode&0o7777; before != now {
		w.Mode = &oldNew[string]{fmt.Sprintf("%04o", before), fmt.Sprintf("%04o", now)}
	}
	if c.Old.UID != c.New.UID || c.Old.GID != c.New.GID {
		w.Owner = &oldNew[string]{fmt.Sprintf("%d:%d", c.Old.UID, c.Old.GID),
			fmt.Sprintf("%d:%d", c.New.UID, c.New.GID)}
	}
	if !maps.Equal(c.Old.Xattrs, c.New.Xattrs) {
		w.Attributes = &oldNew[map[string]string]{encodeAttributes(c.Old), encodeAttributes(c.New)}
	}
	return w
}

func describeContent(n *changes.Node) contentInfo {
	info := contentInfo{Type: typeName(n), Target: n.Target}
	switch n.Type() {
	case unix.S_IFCHR, unix.S_IFBLK:
		info.Device = fmt.Sprintf("%d:%d", unix.Major(n.Device), unix.Minor(n.Device))
	case unix.S_IFREG:
		info.Size = new(n.Size)
		if f, err := n.Open(); err == nil {
			defer f.Close()
			if sum := sha256.New(); n.Size <= maxHashed {
				if _, err := io.CopyN(sum, f, n.Size); err == nil {
					info.SHA256 = fmt.Sprintf("%x", sum.Sum(nil))
				}
			}
		}
	}
	return info
}

// encodeAttributes gives each value as it is if it is text, and otherwise in hexadecimal after 0x,
// as getfattr does.
func encodeAttributes(n *changes.Node) map[string]string {
	encoded := map[string]string{}
	for name, value := range n.Xattrs {
		if encoded[name] = value; text.Printable(value) != value || strings.HasPrefix(value, "0x") {
			encoded[name] = fmt.Sprintf("0x%x", value)
		}
	}
	return encoded
}
