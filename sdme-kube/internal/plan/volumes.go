package plan

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"sdme/lib/app"
	"sdme/lib/name"
	"sdme/lib/spec"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/lib/usage"
	"sdme/sdme-kube/internal/manifest"
)

// HostPath is a path of the host, with the type that it must have.
type HostPath struct {
	Path, Type string
	where      manifest.Where
}

// BackingOf returns the path of a PersistentVolume.
func BackingOf(b manifest.Backing) HostPath { return HostPath{b.Path, b.Type, b.Where} }

// Prepare checks the path, or makes it.
func (h HostPath) Prepare() error {
	info, err := os.Stat(h.Path)
	if tree.Absent(err) && (h.Type == "" || h.Type == "DirectoryOrCreate") {
		err = os.MkdirAll(h.Path, 0o755)
		if err == nil {
			err = os.Chmod(h.Path, 0o755)
		}
	} else if tree.Absent(err) && h.Type == "FileOrCreate" {
		err = os.WriteFile(h.Path, nil, 0o644)
		if err == nil {
			err = os.Chmod(h.Path, 0o644)
		}
	} else if kind := strings.TrimSuffix(h.Type, "OrCreate"); err == nil && kind != "" &&
		info.Mode().Type() != map[string]fs.FileMode{
			"Directory": fs.ModeDir, "Socket": fs.ModeSocket, "CharDevice": fs.ModeDevice | fs.ModeCharDevice,
			"BlockDevice": fs.ModeDevice,
		}[kind] {
		err = fmt.Errorf("%s is not a %s", h.Path, kind)
	}
	if err != nil {
		return h.where.Errorf("%w", err)
	}
	return nil
}

// volumes finds a source in the container for each volume that is mounted.
func (p *planner) volumes() {
	from := p.source.Spec
	for _, volume := range slices.Sorted(maps.Keys(p.source.Claims)) {
		p.mounts[volume] = p.claim(from.Where, volume, p.source.Claims[volume], false)
	}
	for _, v := range from.Volumes {
		if p.source.Claims[v.Name] != "" { // as in Kubernetes, the template wins
			continue
		} else if _, taken := p.mounts[v.Name]; taken || name.Check("volume", v.Name) != nil ||
			v.Name != strings.ToLower(v.Name) {
			p.fail(v.Field("name"), "%q is not a name of its own, made of small letters, digits and inner hyphens",
				v.Name)
		} else if count(v.EmptyDir != nil, v.HostPath != nil, v.PersistentVolumeClaim != nil, v.Secret != nil,
			v.ConfigMap != nil, v.DownwardAPI != nil, v.Projected != nil, v.Ephemeral != nil, v.Image != nil) > 1 {
			p.fail(v.Where, "a volume has one source")
		}
		p.mounts[v.Name] = p.volume(v)
	}
}

func (p *planner) volume(v manifest.Volume) app.Mount {
	settings, m := &p.Spec, app.Mount{
		Source: path.Join(app.Volumes, v.Name), Group: p.source.Spec.SecurityContext.FSGroup,
	}
	switch {
	case v.PersistentVolumeClaim != nil:
		return p.claim(v.PersistentVolumeClaim.Field("claimName"), v.Name, v.PersistentVolumeClaim.ClaimName,
			v.PersistentVolumeClaim.ReadOnly)
	case v.Image != nil:
		img := p.image(manifest.Container{Where: v.Image.Where, Image: v.Image.Reference,
			ImagePullPolicy: v.Image.PullPolicy})
		id := cmp.Or(img.ID, notPulled)
		settings.KubeUses = append(settings.KubeUses, string(usage.Image)+"/"+id)
		settings.Binds = append(settings.Binds, spec.Bind{Host: p.ImageDir(id), Container: m.Source, ReadOnly: true})
		return app.Mount{Source: m.Source, ReadOnly: true}
	case v.HostPath != nil:
		if !filepath.IsAbs(v.HostPath.Path) {
			p.fail(v.HostPath.Field("path"), "%q is not an absolute path", v.HostPath.Path)
		}
		p.HostPaths = append(p.HostPaths,
			HostPath{filepath.Clean(v.HostPath.Path), v.HostPath.Type, v.HostPath.Field("path")})
		settings.Binds = append(settings.Binds, spec.Bind{
			Host: filepath.Clean(v.HostPath.Path), Container: m.Source, ReadOnly: !p.written(v.Name),
		})
		return app.Mount{Source: m.Source, File: !strings.HasPrefix(v.HostPath.Type, "Directory")}
	case v.Projected != nil || v.Projection != manifest.Projection{}:
		if settings.Workload.Files == nil {
			settings.Workload.Files = map[string][]app.File{}
		}
		settings.Workload.Files[v.Name] = p.project(v.Projection, nil)
		for i := 0; v.Projected != nil && i < len(v.Projected.Sources); i++ {
			settings.Workload.Files[v.Name] = append(settings.Workload.Files[v.Name],
				p.project(v.Projected.Sources[i].Projection, v.Projected.DefaultMode)...)
		}
		return app.Mount{Source: app.FilesAt(v.Name), ReadOnly: true}
	}
	if v.EmptyDir != nil && strings.HasPrefix(v.EmptyDir.Medium, "HugePages") {
		p.m.Warnf(v.EmptyDir.Field("medium"), "the volume is in ordinary memory")
	}
	switch {
	case v.EmptyDir != nil && v.EmptyDir.Medium != "" && v.EmptyDir.SizeLimit != 0:
		settings.Tmpfs = append(settings.Tmpfs, fmt.Sprint(v.Name, ":", v.EmptyDir.SizeLimit.Whole()))
	case v.EmptyDir != nil && v.EmptyDir.Medium != "", settings.ReadOnly:
		settings.Tmpfs = append(settings.Tmpfs, v.Name)
	case v.EmptyDir != nil && v.EmptyDir.SizeLimit != 0:
		p.m.Warnf(v.EmptyDir.Field("sizeLimit"), "ignored, but for the medium Memory; --disk limits the whole pod")
	}
	settings.Workload.Folders = append(settings.Workload.Folders, v.Name)
	return m
}

// written reports whether any container may write to a volume.
func (p *planner) written(volume string) bool {
	return slices.ContainsFunc(p.containers(), func(c manifest.Container) bool {
		return slices.ContainsFunc(c.VolumeMounts, func(m manifest.VolumeMount) bool {
			return m.Name == volume && !m.ReadOnly
		})
	})
}

func (p *planner) claim(at manifest.Where, volume, claim string, readOnly bool) app.Mount {
	if err := manifest.CheckName(claim); err != nil {
		p.fail(at, "%w", err)
	}
	m := app.Mount{Source: path.Join(app.Volumes, volume), ReadOnly: readOnly}
	if backing, bound := p.m.Backings[claim]; bound { // as in Kubernetes, fsGroup leaves a path of the host alone
		p.HostPaths = append(p.HostPaths, BackingOf(backing))
		p.Claims, p.Spec.Binds = append(p.Claims, claim), append(p.Spec.Binds, spec.Bind{Host: backing.Path,
			Container: m.Source, ReadOnly: readOnly})
		m.File = backing.Type != "" && !strings.HasPrefix(backing.Type, "Directory")
		return m
	}
	if !readOnly {
		m.Group = p.source.Spec.SecurityContext.FSGroup
	}
	p.Claims, p.Spec.Binds = append(p.Claims, claim), append(p.Spec.Binds, spec.Bind{
		Host: p.ClaimDir(claim), Container: m.Source, ReadOnly: readOnly,
	})
	return m
}

func (p *planner) project(from manifest.Projection, defaultMode *int) (files []app.File) {
	add := func(at manifest.Where, name string, content []byte, modes ...*int) {
		f := app.File{
			Path: path.Clean(name), Content: content, Mode: uint32(*cmp.Or(append(modes, defaultMode, new(0o644))...)),
		}
		if !filepath.IsLocal(name) || f.Path == "." {
			p.fail(at, "%q is not a path within the volume", name)
		} else if f.Mode > 0o777 {
			p.fail(at, "%d is not a mode: write 0644 or 0o644, or in decimal 420", f.Mode)
		}
		if group := p.source.Spec.SecurityContext.FSGroup; group != nil {
			f.GID, f.Mode = *group, f.Mode|0o440
		}
		files = append(files, f)
	}
	for i, source := range []*manifest.Files{from.Secret, from.ConfigMap} {
		if source == nil {
			continue
		}
		kind, ref := [...]string{manifest.Secret, manifest.ConfigMap}[i], source.Reference
		ref.Name = cmp.Or(source.SecretName, ref.Name)
		for _, item := range source.Items {
			if content, ok := p.key(kind, ref, item.Key); ok {
				add(item.Where, item.Path, content, item.Mode, source.DefaultMode)
			}
		}
		if values := p.data(kind, ref); len(source.Items) == 0 {
			for _, key := range slices.Sorted(maps.Keys(values)) {
				add(source.Where, key, values[key], source.DefaultMode)
			}
		}
	}
	for i := 0; from.DownwardAPI != nil && i < len(from.DownwardAPI.Items); i++ {
		if item := from.DownwardAPI.Items[i]; item.Downward == (manifest.Downward{}) ||
			item.FieldRef != nil && strings.HasPrefix(item.FieldRef.FieldPath, "status.") {
			p.fail(item.Where, "give a fieldRef to metadata, or a resourceFieldRef")
		} else {
			add(item.Where, item.Path, []byte(p.downward(item.Downward, manifest.Container{})), item.Mode,
				from.DownwardAPI.DefaultMode)
		}
	}
	return files
}

func (p *planner) mount(a *app.App, c manifest.Container, env *environment) {
	for _, wanted := range c.VolumeMounts {
		m, known := p.mounts[wanted.Name]
		m.Target, m.ReadOnly = path.Join("/", wanted.MountPath), m.ReadOnly || wanted.ReadOnly
		if m.SubPath, _ = env.expand(wanted.SubPathExpr); m.SubPath == "" {
			m.SubPath = wanted.SubPath
		}
		switch {
		case !known:
			p.fail(wanted.Field("name"), "the pod has no volume named %q; it has %s", wanted.Name,
				cmp.Or(text.And(slices.Sorted(maps.Keys(p.mounts))), "none"))
		case m.Target == "/" || slices.Contains(a.Volumes, m.Target):
			p.fail(wanted.Field("mountPath"), "give each mount a path of its own, below /")
		case m.SubPath != "" && !filepath.IsLocal(m.SubPath):
			p.fail(wanted.Field("subPath"), "this is not a path within the volume")
		}
		a.Mounts, a.Volumes = append(a.Mounts, m), append(a.Volumes, m.Target)
	}
}
