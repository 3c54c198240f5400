package disk

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"sdme/lib/fault"
	"sdme/lib/mount"
	"sdme/lib/tree"
)

// Piece is one filesystem of a system, with its mount point.
type Piece struct {
	Point string
	Root  *tree.Root
}

// System is the operating system on a disk, mounted read-only.
type System struct {
	// Pieces has the root first, and then parents before their children.
	Pieces []Piece
	// Warnings name the mounts that are left out.
	Warnings []string

	file  *os.File
	parts []Partition
	loops map[int]*os.File
}

// Close unmounts everything, which frees the loop devices.
func (s *System) Close() {
	for _, piece := range s.Pieces {
		piece.Root.Close()
	}
	for _, loop := range s.loops {
		loop.Close()
	}
}

// Open finds the system on a raw disk image.
func Open(file *os.File, size int64) (*System, error) {
	parts, err := Partitions(file, size)
	if err != nil {
		return nil, err
	}
	s := &System{file: file, parts: parts, loops: map[int]*os.File{}}
	if err := s.findRoot(); err != nil {
		s.Close()
		return nil, err
	}
	s.addOthers()
	return s, nil
}

func (s *System) mount(p Partition, extra ...[2]string) (root *tree.Root, err error) {
	img := mount.Image{File: s.file, Offset: p.Offset, Size: p.Size, Type: p.Kind}
	if s.loops[p.Number] == nil {
		if s.loops[p.Number], err = img.Loop(); err != nil {
			return nil, err
		}
	}
	// Replaying a journal would write to the image.
	options := map[string][][2]string{"ext4": {{"noload"}}, "xfs": {{"norecovery"}, {"nouuid"}},
		"btrfs": {{"rescue", "nologreplay"}}}
	if root, err = img.Open(s.loops[p.Number], append(options[p.Kind], extra...)...); err != nil && p.Kind == "ext4" {
		return img.Open(s.loops[p.Number]) // ext2 has no journal to skip
	}
	return root, err
}

func isRoot(root *tree.Root) bool {
	_, err := root.Lstat("/etc/os-release") // it may point into a separate /usr
	return err == nil || root.Exists("/usr/lib/os-release") || root.Exists("/etc/fstab") && root.Exists("/usr")
}

func (s *System) findRoot() error {
	var failures error
	// If there are several systems, the largest is taken to be the real one, and the others rescue
	// systems.
	for _, p := range slices.SortedStableFunc(slices.Values(s.parts),
		func(a, b Partition) int { return cmp.Compare(b.Size, a.Size) }) {
		if p.Kind == "LVM" || p.Kind == "LUKS" {
			failures = errors.Join(failures,
				fmt.Errorf("partition %d is %s, which sdme does not open", p.Number, p.Kind))
			continue
		} else if p.Kind == "" {
			continue
		}
		root, err := s.mount(p)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("partition %d: %w", p.Number, err))
			continue
		}
		if !isRoot(root) {
			root.Close()
			root = s.findSubvolume(p)
		}
		if root != nil {
			s.Pieces = []Piece{{"/", root}}
			return nil
		}
	}
	return fault.Errorf("%w", errors.Join(errors.New("found no root filesystem on the disk"), failures)).
		Hint("mount its root yourself (guestmount does LVM and LUKS), and import that folder")
}

// findSubvolume looks for a root that is not a Btrfs filesystem's default subvolume.
func (s *System) findSubvolume(p Partition) *tree.Root {
	if p.Kind != "btrfs" {
		return nil
	}
	top, err := s.mount(p, [2]string{"subvolid", "5"})
	if err != nil {
		return nil
	}
	defer top.Close()
	names, _ := top.ReadDir("/") // the usual names are tried anyway
	slices.Sort(names)
	for _, name := range append([]string{"@", "root", "@rootfs", "/"}, names...) {
		if root, err := top.Sub(name); err == nil && isRoot(root) {
			return root
		} else if err == nil {
			root.Close()
		}
	}
	return nil
}

// wanted is a mount that the system's fstab or partition table asks for.
type wanted struct{ point, device, kind, options string }

func (s *System) wantedMounts() []wanted {
	var mounts []wanted
	fstab, _ := s.Pieces[0].Root.ReadFile("/etc/fstab", 1<<20) // a system may have none
	for line := range strings.Lines(string(fstab)) {
		f := append(strings.Fields(line), "")
		for i := range f {
			f[i] = strings.ReplaceAll(f[i], `\040`, " ")
		}
		if len(f) > 3 && f[0][0] != '#' && path.IsAbs(f[1]) && path.Clean(f[1]) != "/" && IsDevice(f[0]) &&
			!strings.Contains(f[3], "noauto") {
			mounts = append(mounts, wanted{path.Clean(f[1]), strings.ReplaceAll(f[0], `"`, ""), f[2], f[3]})
		}
	}
	// These GPT types say where a partition belongs, with no fstab.
	discoverable := map[string]string{
		"8484680c-9521-48c6-9c11-b0720656f69e": "/usr", "b0e01050-ee5f-4390-949a-9101b17104e9": "/usr",
		"bc13c2ff-59e6-4262-a352-b275fd6f7172": "/boot", "933ac7e1-2eb4-4f13-b844-0e14e2aef915": "/home",
		"3b8f8425-20e0-4f3b-907f-1a25a76f98e8": "/srv", "4d21b016-b534-45c2-a9fb-5c16e091fd2d": "/var",
	}
	for _, p := range s.parts {
		if point := discoverable[p.Type]; point != "" && p.Kind != "" &&
			!slices.ContainsFunc(mounts, func(w wanted) bool { return w.point == point }) {
			mounts = append(mounts, wanted{point: point, device: "PARTUUID=" + p.ID})
		}
	}
	slices.SortFunc(mounts, func(a, b wanted) int { return strings.Compare(a.point, b.point) })
	return mounts
}

// IsDevice reports whether the first field of an fstab line names a block device.
func IsDevice(source string) bool {
	key, _, _ := strings.Cut(source, "=")
	return strings.HasPrefix(source, "/dev/") ||
		slices.Contains([]string{"UUID", "LABEL", "PARTUUID", "PARTLABEL"}, key)
}

func (p Partition) is(device string) bool {
	if by, ok := strings.CutPrefix(device, "/dev/disk/by-"); ok {
		device = strings.Replace(by, "/", "=", 1)
	} else if strings.HasPrefix(device, "/dev/") {
		return !strings.Contains(device[5:], "/") &&
			device[len(strings.TrimRight(device, "0123456789")):] == fmt.Sprint(p.Number)
	}
	key, value, _ := strings.Cut(device, "=")
	return value != "" && strings.EqualFold(value, map[string]string{"UUID": p.UUID, "LABEL": p.Label, "PARTUUID": p.ID,
		"PARTLABEL": p.Name}[strings.ToUpper(key)])
}

func (s *System) addOthers() {
	for _, w := range s.wantedMounts() {
		if w.kind == "vfat" {
			continue // firmware is of no use to a container
		}
		var subvolume [][2]string
		for option := range strings.SplitSeq(w.options, ",") {
			if key, value, _ := strings.Cut(option, "="); key == "subvol" || key == "subvolid" {
				subvolume = append(subvolume, [2]string{key, value})
			}
		}
		var root *tree.Root
		err := fmt.Errorf("%s is not a filesystem on this disk", w.device)
		if i := slices.IndexFunc(s.parts, func(p Partition) bool { return p.Kind != "" && p.is(w.device) }); i >= 0 {
			root, err = s.mount(s.parts[i], subvolume...)
		}
		if err != nil {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%q is left out: %v", w.point, err))
			continue
		}
		s.Pieces = append(s.Pieces, Piece{w.point, root})
	}
}
