// Package source turns whatever a user imports into a tree.
package source

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"sdme/lib/archive"
	"sdme/lib/cli"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/image"
	"sdme/lib/name"
	"sdme/lib/progress"
	"sdme/lib/rootfs"
	"sdme/lib/terminal"
	"sdme/lib/text"
)

// Job is one import.
type Job struct {
	Env *cli.Env
	// Scratch is an empty directory to work in. The result is somewhere inside it.
	Scratch  string
	Platform v1.Platform
	// Digest is what a file or a download must have, if it is set.
	Digest  string
	NoCache bool
	// Meta is filled in along the way.
	Meta rootfs.Meta
	// Cached may return a cached file for the image that Meta describes. The image is then not
	// unpacked.
	Cached func() string
	// AppName is the last part of an image's name in its registry, if that is a valid name.
	AppName string

	bars      *progress.Bars
	imageName string
	warnings  []string
}

// extensions are those of the files that can be imported.
var extensions = strings.Fields(".tar .tgz .tbz2 .txz .tzst .gz .bz2 .xz .zst .lz4 .qcow2 .raw .img .oci .squashfs")

func isURL(source string) bool {
	return strings.HasPrefix(source, "http://") || strings.HasPrefix(source, "https://")
}

// Name returns the last part of a source, without its tag and extensions.
func Name(source string) string {
	if abs, err := filepath.Abs(source); isURL(source) {
		source = fetch.Redact(source)
	} else if err == nil && strings.Trim(source, "./") == "" {
		source = abs
	}
	name, _, _ := strings.Cut(path.Base(source), "@")
	name, _, _ = strings.Cut(name, ":")
	for slices.Contains(extensions, strings.ToLower(path.Ext(name))) {
		name = strings.TrimSuffix(name, path.Ext(name))
	}
	return strings.Trim(strings.NewReplacer(".", "-", "_", "-", " ", "-").Replace(name), "-")
}

// Unpack returns the directory in Scratch that holds the source's files.
func (j *Job) Unpack(ctx context.Context, source string) (dir string, err error) {
	defer func() {
		j.bars.Close()
		for _, warning := range j.warnings {
			j.Env.Warnf("%s", warning)
		}
	}()
	j.Meta.Source, j.bars = source, progress.New()
	// An image in a file may be chosen as FILE:NAME.
	if file, name, _ := strings.Cut(source, ":"); !exists(source) && exists(file) &&
		(isPathLike(file) || isLayout(file)) {
		source, j.imageName = file, name
	}
	switch {
	case source == "-" && terminal.Is(os.Stdin):
		return "", fault.Usagef("stdin is a terminal, not an archive")
	case source == "-":
		j.Meta.Source = "stdin"
		dir, err = j.fromStream(ctx, j.bars.Add("stdin", -1).Reader(os.Stdin))
	case exists(source):
		if j.Meta.Source, err = filepath.Abs(source); err == nil {
			dir, err = j.fromPath(ctx, source)
		}
	case isURL(source):
		j.Meta.Source = fetch.Redact(source)
		dir, err = j.fromURL(ctx, source)
	default:
		dir, err = j.fromRegistry(ctx, source)
	}
	if hint, _ := fault.Explain(err); hint == "" && errors.Is(err, io.ErrUnexpectedEOF) {
		err = fault.Errorf("%s is truncated: it ends in the middle of its data", j.Meta.Source).
			Hint("get it again from its source")
	}
	return dir, err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func isLayout(dir string) bool { return exists(dir + "/oci-layout") }

func isPathLike(s string) bool {
	return strings.HasPrefix(s, "/") || strings.HasPrefix(s, ".") || strings.HasPrefix(s, "~") ||
		slices.Contains(extensions, path.Ext(s))
}

func (j *Job) fromURL(ctx context.Context, address string) (string, error) {
	download, err := fetch.Get(ctx, j.Env.Config, fetch.Transport(j.Env.Config), address)
	if hint, _ := fault.Explain(err); err != nil && hint == "" {
		return "", fault.Errorf("%w", err).Hint("check the URL, the network and the proxy variables")
	} else if err != nil {
		return "", err
	}
	// Cancelling is the safe way to end a download that another goroutine reads.
	return j.fromStream(ctx, j.bars.Add(path.Base(j.Meta.Source), download.Size).Reader(download))
}

func (j *Job) fromRegistry(ctx context.Context, source string) (string, error) {
	registries := image.Registries{Config: j.Env.Config, Notes: j.Env, Scratch: j.Scratch, Fresh: j.NoCache}
	ref, err := registries.ParseReference(source)
	if err != nil || isPathLike(source) {
		return "", fault.Errorf("%s: no such file or directory, and it is not a URL or an image's name",
			text.Printable(source)).Hint("check the path")
	}
	if j.Digest != "" {
		return "", fault.Usagef("--sha256 is for files and URLs").Hint("pin an image by its digest: NAME@sha256:HEX")
	}
	j.Meta.Source = strings.Replace(ref.Name(), "index.docker.io/", "docker.io/", 1)
	if name.Check("app", Name(ref.Context().Name())) == nil {
		j.AppName = Name(ref.Context().Name())
	}
	j.Env.Debugf("pulling %s", j.Meta.Source)
	img, err := registries.Pull(ctx, ref, j.Platform)
	if err != nil {
		return "", err
	}
	defer func() {
		if _, err := image.NewCache(j.Env.Config).Trim(); err != nil {
			j.warnings = append(j.warnings, fmt.Sprintf("cannot trim the cache: %v", err))
		}
	}()
	return j.fromImage(ctx, img)
}

func (j *Job) fromImage(ctx context.Context, img *image.Image) (string, error) {
	config, err := json.Marshal(img.Config.Config)
	if err != nil {
		return "", err
	}
	j.Meta.Digest, j.Meta.Platform, j.Meta.ImageConfig = img.Digest, j.Platform.String(), string(config)
	if j.Cached != nil {
		if file := j.Cached(); file != "" {
			return file, nil
		}
	}
	return j.write(func(into *archive.Unpacker) error { return img.Unpack(ctx, into, j.bars) })
}

// write calls fill to write a tree into a new directory in Scratch.
func (j *Job) write(fill func(*archive.Unpacker) error) (string, error) {
	dir, err := os.MkdirTemp(j.Scratch, "tree")
	if err != nil {
		return "", err
	}
	into, err := archive.Fill(dir, fill)
	if err != nil {
		return "", err
	}
	if j.Meta.Size = into.Bytes; len(into.Lost) > 0 {
		j.warnings = append(j.warnings, into.Losses())
	}
	return dir, nil
}
