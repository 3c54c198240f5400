package usage

import (
	"testing"

	"sdme/lib/datadir"
	"sdme/lib/testkit"
)

func TestWhatDependsOnWhat(t *testing.T) {
	dir := testkit.TempTree(t, map[string]string{
		"state/web":                   "NAME=web\nROOTFS=app\nOCI_BASE=debian\nPOD=shop\n",
		"replaced/old/state.replaced": "NAME=old\nKUBE_IMAGES=a,b\nKUBE_USES=secret/db\n",
		"vms/work/state":              "junk\nROOTFS=alpine\n",
		"link":                        "-> volumes",
		"volumes/claim/sub/":          "",
	})
	testkit.WriteTree(t, dir,
		map[string]string{"state/db": "NAME=db\nBINDS=/a\\x5c:b:/x:ro|" + dir + "/link/claim/sub:/data:rw\n"})
	index, err := Scan(datadir.Dir(dir), map[string]string{"app": "debian"})
	testkit.Must(t, err)
	for thing, want := range map[thing]string{
		{Rootfs, "debian"}: "[{app app false} {container web false}]", {Rootfs, "alpine"}: "[{vm work false}]",
		{Pod, "shop"}: "[{container web false}]", {Image, "b"}: "[{replaced old false}]",
		{Secret, "db"}: "[{replaced old false}]", {Volume, "claim"}: "[{container db false}]",
		{Rootfs, "unused"}: "[]", {ConfigMap, "db"}: "[]", {Volume, "other"}: "[]",
	} {
		testkit.Equal(t, index.Of(thing.kind, thing.name), want)
	}
	testkit.Contains(t, index.Of(Rootfs, "alpine").Refusal(Rootfs, "alpine"), "kept state of work")
	testkit.Must(t, index.Of(Rootfs, "unused").Refusal(Rootfs, "unused"))
}

func TestUnreadableStateMayDependOnAnything(t *testing.T) {
	for _, file := range []string{"state/x", "containers/x/upper/", "vms/x/disk.img"} {
		index, err := Scan(datadir.Dir(testkit.TempTree(t, map[string]string{file: ""})), nil)
		testkit.Must(t, err)
		testkit.Contains(t, index.Of(Rootfs, "any").Refusal(Rootfs, "any"), "may be in use by x")
	}
}
