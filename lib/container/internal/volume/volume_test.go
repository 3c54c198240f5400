package volume

import (
	"testing"

	"sdme/lib/app"
	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestAVolumeStartsAsTheImageAndIsThenKept(t *testing.T) {
	data := testkit.TempTree(t, map[string]string{
		"fs/db/oci/apps/db/root/var/data/seed": "image", "fs/db/oci/apps/db/root/data": "-> /var/data", "volumes/": "",
	})
	settings := &spec.Spec{
		Name: "c", Rootfs: "db", Binds: []spec.Bind{{Host: "/srv", Container: "/oci/apps/db/root/bound"}},
	}
	settings.App, settings.KeepVolumes, settings.Workload.Apps = "db", true,
		[]app.App{{Volumes: []string{"/data", "/bound/below"}}}
	overlays := layer.Stack{Spec: settings, Data: datadir.Dir(data), Files: &layer.Files{}}
	for _, want := range []string{"image", "changed"} {
		binds, err := Binds(t.Context(), overlays)
		testkit.Must(t, err)
		testkit.Equal(t, binds[1:], "["+data+"/volumes/c/data:/oci/apps/db/root/var/data:rw]")
		testkit.Equal(t, testkit.Content(binds[1].Host+"/seed"), want)
		testkit.WriteTree(t, binds[1].Host, map[string]string{"seed": "changed"})
	}
}

func TestNoTwoPathsShareAName(t *testing.T) {
	testkit.Equal(t, volumeName("/a/b")+" "+volumeName("/a-b"), "a-b a%2Db")
}
