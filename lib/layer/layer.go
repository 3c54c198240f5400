// Package layer lists and mounts the overlays that make a container's root, including those whose
// layers are in a file: a packed root filesystem, or a capped disk.
package layer

import (
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/datadir"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/tree"
)

// Stack is the list of overlays that make one container's root.
type Stack struct {
	Spec  *spec.Spec
	Data  datadir.Dir
	Files *Files
	// Snapshot, if it is set, names the snapshot whose layers stand in for the container's own.
	Snapshot string

	// attached maps image files to the places where withImages has attached them.
	attached map[string]string
}

// Dir is the container's directory.
func (s Stack) Dir() string { return s.Data.Container(s.Spec.Name) }

// Layer is one of the overlays that make a container's root.
type Layer struct {
	// Point is the overlay's mount point in the container, and Lower is its lower directory.
	Point, Lower string
	// Dir holds its upper and work directories.
	Dir string
	// App names the app whose image it is, if any.
	App string
}

// Upper is the directory that holds the container's changes.
func (l Layer) Upper() string { return filepath.Join(l.Dir, "upper") }

func (l Layer) work() string { return filepath.Join(l.Dir, "work") }

// Base is the lower directory of the container's root.
func (s Stack) Base() string {
	if s.Spec.IsClone() {
		return "/"
	} else if s.Spec.NoBoot {
		return s.Data.Empty()
	} else if s.Spec.BaseImage != "" {
		return s.Data.ImageRoot(s.Spec.BaseImage)
	}
	return s.at(s.Data.Rootfs(s.Spec.BaseFS()))
}

// List returns the container's overlays, parents first. All code that mounts, reads or compares a
// container's files works from this list.
func (s Stack) List() []Layer { return s.In(s.writableDir()) }

// SnapshotsDir holds a directory for each snapshot, which has a copy of the upper layers.
func (s Stack) SnapshotsDir() string { return filepath.Join(s.Dir(), "snapshots") }

// SeedDir holds a second copy of the upper layers as they were created. That copy never changes.
const SeedDir = "seed"

// Seed returns the overlays as they were before the container first ran.
func (s Stack) Seed() []Layer { return s.In(filepath.Join(s.Dir(), SeedDir)) }

func (s Stack) In(dir string) []Layer {
	return append(s.System(dir), s.Apps(dir)...)
}

func (s Stack) System(dir string) []Layer {
	layers := []Layer{{Point: "/", Lower: s.Base(), Dir: dir}}
	for _, point := range s.Spec.Submounts {
		layers = append(layers, Layer{
			Point: point, Lower: point, Dir: filepath.Join(dir, "submounts", flatName(point)),
		})
	}
	return layers
}

func (s Stack) Apps(dir string) (layers []Layer) {
	for i, n := range s.Spec.AppNames() {
		var lower string
		if s.Spec.AppIsRootfs && s.Spec.Rootfs == "" {
			lower = s.Data.Empty()
		} else if s.Spec.AppIsRootfs {
			lower = s.at(s.Data.Rootfs(s.Spec.Rootfs))
		} else if s.Spec.App != "" {
			lower = s.at(s.Data.Rootfs(s.Spec.Rootfs)) + app.Root(n)
		} else {
			lower = s.Data.ImageRoot(s.Spec.KubeImages[i])
		}
		layers = append(layers, Layer{Point: app.Root(n), Lower: lower, Dir: filepath.Join(dir, "apps", n), App: n})
	}
	return layers
}

// flatName turns a path into one file name, which no other path gives.
func flatName(path string) string {
	flat := url.PathEscape(strings.TrimPrefix(path, "/"))
	if len(flat) > 200 {
		return fmt.Sprintf("%.100s-%x", flat, name.Hash(path))
	}
	return flat
}

// Holding returns the layer that has a path, and the path within that layer.
func Holding(layers []Layer, path string) (Layer, string) {
	for _, layer := range slices.Backward(layers) {
		if tree.Within(path, layer.Point) {
			return layer, filepath.Join("/", strings.TrimPrefix(path, layer.Point))
		}
	}
	return layers[0], path
}
