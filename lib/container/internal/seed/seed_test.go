package seed

import (
	"os"
	"testing"

	"sdme/lib/container/internal/private"
	"sdme/lib/datadir"
	"sdme/lib/layer"
	"sdme/lib/spec"
	"sdme/lib/testkit"
)

func TestSeedingNeverWritesThroughTheBasesSymlinks(t *testing.T) {
	outside := testkit.TempTree(t, map[string]string{"hostname": "host"})
	data := testkit.TempTree(t,
		map[string]string{"fs/base/etc": "-> " + outside, "fs/base/usr/": "", "fs/base/var/": ""})
	testkit.Must(t, os.Chmod(data+"/fs/base/var", 0o751))
	settings := &spec.Spec{Name: "box", Rootfs: "base", MachineID: "abc", Masked: []string{"cron.service"}}
	dir := t.TempDir()
	files, err := Write(layer.Stack{Spec: settings, Data: datadir.Dir(data), Files: &layer.Files{}}, dir, private.Set{})
	testkit.Must(t, err)

	etc := dir + "/upper" + outside // which is where the container finds /etc
	testkit.Equal(t, testkit.Content(outside+"/hostname"), "host")
	testkit.Equal(t, testkit.Content(etc+"/hostname")+testkit.Content(etc+"/machine-id"), "box\nabc\n")
	testkit.Contains(t, files, etc+"/hostname", etc+"/hosts")
	mask, _ := os.Readlink(etc + "/systemd/system/cron.service")
	testkit.Equal(t, mask, os.DevNull)
	info, err := os.Stat(dir + "/upper/var")
	testkit.Must(t, err)
	testkit.Equal(t, info.Mode().Perm(), os.FileMode(0o751))
}
