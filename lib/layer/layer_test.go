package layer

import (
	"cmp"
	"testing"

	"sdme/lib/datadir"
	"sdme/lib/mount"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestEachPathHasOneLayer(t *testing.T) {
	s := Stack{Data: "/data", Files: &Files{}, Spec: &spec.Spec{
		Name: "c", Submounts: []string{"/home", "/home/a b"}, Apps: spec.Apps{
			KubeApps: []string{"web"}, KubeImages: []string{"id"},
		},
	}}
	for path, want := range map[string]string{
		"/homework":            "/ /data/containers/c/upper /homework",
		"/home/x":              "/home /data/containers/c/submounts/home/upper /x",
		"/home/a b":            "/home/a b /data/containers/c/submounts/home%2Fa%20b/upper /",
		"/oci/apps/web/root/x": "/data/images/id/root /data/containers/c/apps/web/upper /x",
	} {
		layer, within := Holding(s.List(), path)
		testkit.Equal(t, layer.Lower+" "+layer.Upper()+" "+within, want)
	}
}

func TestChangesAreFoundWithoutTheBase(t *testing.T) {
	for change, want := range map[string]bool{"": false, "upper/new": true, "upper/etc/hostname": true,
		"storage/docker/x": true, "disk.img": true} {
		s := Stack{Data: datadir.Dir(t.TempDir()), Files: &Files{}, Spec: &spec.Spec{Name: "c", Rootfs: "gone"}}
		testkit.WriteTree(t, s.Dir(), map[string]string{"upper/etc/hostname": "c", "seed/upper/etc/hostname": "c"})
		testkit.WriteTree(t, s.Dir(), map[string]string{cmp.Or(change, "work/x"): "d"})
		testkit.Contains(t, s.CheckPresent(), `"gone" is gone`)
		testkit.Equal(t, s.MayHoldChanges(t.Context()), want)
	}
}

func TestSubmountsLeaveOutWhatACloneMustNotSee(t *testing.T) {
	private, notes := testkit.TempTree(t, map[string]string{"inner/": ""}), &testkit.Notes{}
	mounts := mount.Table{
		{Mountpoint: "/", FSType: "ext4"}, {Mountpoint: "/usr", FSType: "xfs"}, {Mountpoint: "/run/x", FSType: "tmpfs"},
		{Mountpoint: "/boot", FSType: "vfat"}, {Mountpoint: "/etc", FSType: "autofs"},
		{Mountpoint: private + "/inner", FSType: "ext4"},
	}
	testkit.Equal(t, Submounts(mounts, []string{private}, notes), "[/usr]")
	testkit.Equal(t, notes.Warnings, "[/boot is left out of the clone: overlayfs cannot use vfat "+
		"/etc is left out of the clone: it is mounted on demand, and is not mounted now]")
}
