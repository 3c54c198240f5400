package manifest

import (
	"cmp"
	"path"
	"slices"
)

// PersistentVolume is a PersistentVolume object.
type PersistentVolume = object[PersistentVolumeSpec]

// Backing is the path of the host that a PersistentVolume gives a claim.
type Backing struct {
	Where
	Path, Type string
}

// claimSpec is a claim that the manifest describes, by itself or in a StatefulSet's template.
type claimSpec struct {
	name string
	ClaimSpec
}

// fits reports whether a volume could be bound to a claim that neither names it nor is named by it.
func (c claimSpec) fits(v PersistentVolume) bool {
	for key, value := range c.Selector.MatchLabels {
		if v.Metadata.Labels[key] != value {
			return false
		}
	}
	return c.VolumeName == "" && v.Spec.ClaimRef.Name == "" && c.StorageClassName == v.Spec.StorageClassName
}

func (c claimSpec) isReservedFor(v PersistentVolume) bool {
	return c.VolumeName == v.Metadata.Name || c.VolumeName == "" && v.Spec.ClaimRef.Name == c.name
}

// bindClaims gives each claim a volume as Kubernetes would, except that sizes and access modes do not count.
func (m *Manifest) bindClaims() {
	m.Backings = map[string]Backing{}
	volumes, claims := slices.Clone(m.volumes), slices.Clone(m.claimSpecs)
	for _, matches := range []func(claimSpec, PersistentVolume) bool{claimSpec.isReservedFor, claimSpec.fits} {
		claims = slices.DeleteFunc(claims, func(c claimSpec) bool {
			at := slices.IndexFunc(volumes, func(v PersistentVolume) bool { return matches(c, v) })
			if at < 0 {
				return false
			}
			if source := cmp.Or(volumes[at].Spec.HostPath, volumes[at].Spec.Local); source != nil {
				m.Backings[c.name] = Backing{source.Field("path"), path.Clean(source.Path), source.Type}
			} else {
				m.Warnf(volumes[at].Where, "%s is not on this host, so the claim %s is a new directory",
					volumes[at].Metadata.Name, c.name)
			}
			volumes = slices.Delete(volumes, at, at+1)
			return true
		})
	}
	for _, v := range volumes {
		m.Warnf(v.Where, "no claim of this manifest matches the PersistentVolume %s, so it is skipped", v.Metadata.Name)
	}
	for _, c := range claims {
		if c.VolumeName != "" {
			m.Warnf(c.Field("volumeName"),
				"the manifest has no such PersistentVolume, so the claim is a directory of its own")
		}
	}
}

func (m *Manifest) addVolume(v PersistentVolume) error {
	if source := cmp.Or(v.Spec.HostPath, v.Spec.Local); source != nil && !path.IsAbs(source.Path) {
		return source.Field("path").Errorf("%q is not an absolute path", source.Path)
	}
	m.volumes = append(m.volumes, v)
	return m.claim("PersistentVolume", v.Where, v.Metadata)
}
