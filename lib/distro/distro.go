// Package distro tells which distribution a root filesystem holds.
package distro

import (
	"slices"
	"strings"

	"sdme/lib/text"
	"sdme/lib/tree"
)

// Release is the content of os-release. The zero value is an unknown distribution.
type Release struct {
	// IDs holds ID, then ID_LIKE.
	IDs    []string
	Pretty string
}

// Read takes the first os-release in the layers of a root, the topmost first.
func Read(layers ...string) Release {
	var roots []*tree.Root
	for _, layer := range layers {
		if root, err := tree.OpenRoot(layer); err == nil {
			defer root.Close()
			roots = append(roots, root)
		}
	}
	for _, file := range []string{"/etc/os-release", "/usr/lib/os-release"} {
		for _, root := range roots {
			if !root.Exists(file) {
				continue
			}
			// If /etc/os-release is a symlink to /usr/lib, a higher layer's copy there takes
			// precedence.
			real := file
			if target, err := root.Readlink(file); target == "../usr/lib/os-release" && file == "/etc/os-release" {
				continue
			} else if err == nil {
				real, _ = root.Resolve(file) // a loop gives "", which is no file
			}
			data, err := root.ReadFile(real, 64<<10)
			if err == nil && (real == file || real != "/usr/lib/os-release") {
				return parse(string(data))
			}
		}
	}
	return Release{}
}

func parse(content string) Release {
	values := map[string]string{}
	for line := range strings.Lines(strings.TrimPrefix(content, "\ufeff")) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		values[key] = strings.ReplaceAll(strings.Trim(value, `"'`), `\`, "")
	}
	r := Release{IDs: strings.Fields(values["ID"] + " " + values["ID_LIKE"]), Pretty: values["PRETTY_NAME"]}
	if r.Pretty == "" {
		r.Pretty = strings.TrimSpace(values["NAME"] + " " + values["VERSION_ID"])
	}
	return r
}

// String is the name for people, safe to print.
func (r Release) String() string {
	if r.Pretty == "" {
		return "unknown"
	}
	return text.Printable(r.Pretty[:min(len(r.Pretty), 100)])
}

// Family is debian, fedora, arch, suse, nixos or unknown.
func (r Release) Family() string {
	members := map[string][]string{
		"debian": {"debian", "ubuntu"},
		"fedora": {"fedora", "rhel", "centos"},
		"arch":   {"arch", "archarm"},
		"suse":   {"suse", "opensuse", "sles"},
		"nixos":  {"nixos"},
	}
	for _, id := range r.IDs {
		id, _, _ = strings.Cut(strings.ToLower(id), "-")
		for family, ids := range members {
			if slices.Contains(ids, id) {
				return family
			}
		}
	}
	return "unknown"
}

// IsNixOS reports whether a tree is NixOS, which may have no /etc before its first boot.
func IsNixOS(root *tree.Root) bool {
	return root.Exists("/etc/NIXOS") || Read(root.Path()).Family() == "nixos" ||
		root.IsDir("/nix/store") && !root.Exists("/usr/lib/systemd/systemd") && !root.Exists("/etc/os-release")
}
