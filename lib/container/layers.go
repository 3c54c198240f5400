package container

import (
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/distro"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// Layer is one of the overlays that make a container's root.
type Layer struct {
	// Point is where the overlay is in the container, and Lower what it shows.
	Point, Lower string
	// Dir holds its upper and work folders.
	Dir string
	// App names the app whose image it is, if any.
	App string
}

// Upper is the folder that holds the container's changes.
func (l Layer) Upper() string { return filepath.Join(l.Dir, "upper") }

func (l Layer) work() string { return filepath.Join(l.Dir, "work") }

// Base is the lower folder of the container's root.
func (c *Container) Base() string {
	if c.IsClone() {
		return "/"
	}
	return c.at(c.store.path("fs", c.BaseFS()))
}

// RootFilesystems names those that the container needs. That is known even of
// one whose state is damaged elsewhere, or is of a later format.
func (c *Container) RootFilesystems() []string {
	return append(c.needs("ROOTFS", text.List(c.Rootfs)), c.needs("OCI_BASE", text.List(c.AppBase))...)
}

// Images is the same for the images that pods share.
func (c *Container) Images() []string { return c.needs("KUBE_IMAGES", c.KubeImages) }

func (c *Container) needs(key string, known []string) []string {
	if c.Unreadable == nil {
		return known
	}
	content, _ := text.ReadFile(c.statePath()) // no state, no needs
	return state.Salvage(content, key, ',')
}

// Layers lists the container's overlays, parents first. All that mounts, reads
// or compares a container's files works from this list.
func (c *Container) Layers() []Layer { return c.layersIn(c.writableDir()) }

// seedDir holds a second copy of the upper layers as they were made, which never changes.
const seedDir = "seed"

// Seed is Layers as they were before the container first ran.
func (c *Container) Seed() []Layer { return c.layersIn(filepath.Join(c.Dir(), seedDir)) }

func (c *Container) layersIn(dir string) []Layer {
	return append(c.systemLayers(dir), c.appLayers(dir)...)
}

func (c *Container) systemLayers(dir string) []Layer {
	layers := []Layer{{Point: "/", Lower: c.Base(), Dir: dir}}
	for _, point := range c.Submounts {
		layers = append(layers, Layer{Point: point, Lower: point, Dir: filepath.Join(dir, "submounts", flatName(point))})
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

// OS names the container's distribution. It reads layers and not the running
// container, where a stuck mount could hold it up.
func (c *Container) OS() distro.Release {
	if c.Unreadable != nil {
		return distro.Release{}
	}
	if c.Disk != 0 { // which is not worth mounting
		return distro.Read(c.Base())
	}
	return distro.Read(c.Layers()[0].Upper(), c.Base())
}
