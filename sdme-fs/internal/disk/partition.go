// Package disk finds the root filesystem in a disk image.
package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf16"
)

// Partition is a part of a disk, or a whole disk that has no table.
type Partition struct {
	Number       int
	Offset, Size int64
	// Type and Name come from the GPT. ID is the PARTUUID.
	Type, ID, Name string
	Filesystem
}

const maxPartitions = 256

var le = binary.LittleEndian

// readAt returns zeros for any part that is beyond the end of the disk.
func readAt(disk io.ReaderAt, offset int64, n int) []byte {
	data := make([]byte, n)
	_, _ = disk.ReadAt(data, offset)
	return data
}

// IsImage reports whether a file starts as a disk or a filesystem does.
func IsImage(head []byte) bool {
	r := bytes.NewReader(head)
	return IsQCOW2(head) || string(readAt(r, 510, 2)) == "\x55\xaa" || probe(r).Kind != ""
}

// Partitions reads a GPT or an MBR, and what filesystem is on each partition.
func Partitions(disk io.ReaderAt, size int64) ([]Partition, error) {
	parts, err := readGPT(disk)
	if whole := probe(disk); parts == nil && err == nil && whole.Kind != "" {
		return []Partition{{Size: size, Filesystem: whole}}, nil
	} else if parts == nil && err == nil {
		parts = readMBR(disk)
	}
	if err != nil {
		return nil, err
	}
	for i, p := range parts {
		if p.Offset < 0 || p.Size <= 0 || p.Offset > size || p.Size > size-p.Offset {
			return nil, fmt.Errorf("the disk image is truncated: partition %d lies beyond its end", p.Number)
		}
		parts[i].Filesystem = probe(io.NewSectionReader(disk, p.Offset, p.Size))
	}
	return parts, nil
}

func guid(b []byte) string {
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(b), le.Uint16(b[4:]), le.Uint16(b[6:]), b[8:10], b[10:16])
}

func readGPT(disk io.ReaderAt) (parts []Partition, err error) {
	for _, sector := range []int64{512, 4096} {
		header := readAt(disk, sector, 92)
		if string(header[:8]) != "EFI PART" {
			continue
		}
		table, count, stride := int64(le.Uint64(header[72:]))*sector, le.Uint32(header[80:]),
			int64(le.Uint32(header[84:]))
		if stride < 128 || count > 1<<16 {
			return nil, errors.New("the disk's partition table is damaged")
		}
		for i := range int64(count) {
			entry := readAt(disk, table+i*stride, 128)
			if bytes.Equal(entry[:16], make([]byte, 16)) || len(parts) == maxPartitions {
				continue
			}
			name := make([]uint16, 36)
			for j := range name {
				name[j] = le.Uint16(entry[56+2*j:])
			}
			first, last := int64(le.Uint64(entry[32:])), int64(le.Uint64(entry[40:]))
			parts = append(parts, Partition{
				Number: int(i + 1), Offset: first * sector, Size: (last - first + 1) * sector,
				Type: guid(entry), ID: guid(entry[16:]), Name: strings.TrimRight(string(utf16.Decode(name)), "\x00"),
			})
		}
		break
	}
	return parts, nil
}

func readMBR(disk io.ReaderAt) (parts []Partition) {
	const sector = 512
	boot := readAt(disk, 0, sector)
	slot := func(table []byte, i int) (kind byte, start, length int64) {
		entry := table[446+16*i:]
		return entry[4], int64(le.Uint32(entry[8:])) * sector, int64(le.Uint32(entry[12:])) * sector
	}
	add := func(number int, start, length int64) {
		if length > 0 {
			parts = append(parts, Partition{
				Number: number, Offset: start, Size: length,
				ID: fmt.Sprintf("%08x-%02x", le.Uint32(boot[440:]), number),
			})
		}
	}
	for i := range 4 {
		kind, start, length := slot(boot, i)
		if kind != 0x05 && kind != 0x0f && kind != 0x85 {
			add(i+1, start, length)
			continue
		}
		// An extended partition is a chain of tables, each with one logical partition.
		for at, number := start, 5; number < maxPartitions; number++ {
			table := readAt(disk, at, sector)
			_, offset, length := slot(table, 0)
			add(number, at+offset, length)
			_, next, _ := slot(table, 1)
			if start+next <= at {
				break
			}
			at = start + next
		}
	}
	return parts
}

// Filesystem is what a superblock says. Kind is empty if the filesystem is not a known one.
type Filesystem struct{ Kind, UUID, Label string }

func probe(disk io.ReaderAt) Filesystem {
	for _, known := range []struct {
		kind, magic               string
		at, uuid, label, labelLen int64
	}{
		{"LUKS", "LUKS\xba\xbe", 0, 0, 0, 0},
		{"LVM", "LABELONE", 512, 0, 0, 0},
		{"xfs", "XFSB", 0, 32, 108, 12},
		{"squashfs", "hsqs", 0, 0, 0, 0},
		{"btrfs", "_BHRfS_M", 0x10040, 0x10020, 0x1012b, 256},
		{"erofs", "\xe2\xe1\xf5\xe0", 1024, 1024 + 48, 1024 + 64, 16},
		{"ext4", "\x53\xef", 1024 + 56, 1024 + 104, 1024 + 120, 16},
	} {
		if string(readAt(disk, known.at, len(known.magic))) == known.magic {
			id := readAt(disk, known.uuid, 16)
			label, _, _ := strings.Cut(string(readAt(disk, known.label, int(known.labelLen))), "\x00")
			return Filesystem{known.kind, fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:]),
				label}
		}
	}
	return Filesystem{}
}
