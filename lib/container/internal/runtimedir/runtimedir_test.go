package runtimedir

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"sdme/lib/app"
	"sdme/lib/caps"
	"sdme/lib/idmap"
	"sdme/lib/spec"
	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestEachStartGetsAFreshDirectory(t *testing.T) {
	tools := testkit.TempTree(t, map[string]string{"sdme-agent": "agent"})
	testkit.Must(t, os.Chmod(tools+"/sdme-agent", 0o755))
	t.Setenv("SDME_EXEC_PATH", tools)
	t.Setenv("PATH", "")
	workload := app.Workload{Apps: []app.App{{Name: "web", Env: []string{"TOKEN=hunter2"},
		Lifecycle: app.Lifecycle{Liveness: &app.Probe{}}}}}
	_, err := Helpers(workload)
	testkit.Contains(t, err, "sdme-probe, which is not installed")

	testkit.NeedRoot(t)
	workload.Apps[0].Liveness = nil
	dir := testkit.TempTree(t, map[string]string{"stale": "x"})
	testkit.Must(t, Write(dir, &spec.Spec{Security: spec.Security{IDs: idmap.Range{Base: 1 << 16, Count: 1 << 16}}},
		workload, rootWith(t, nil)))
	files := testkit.Snapshot(t, dir)
	testkit.Equal(t, testkit.Content(dir+"/stale")+testkit.Content(dir+"/sdme-agent"), "(missing)agent")
	testkit.Equal(t, fmt.Sprintf("%o %d", files["/web.json"].Mode, files["/web.json"].UID), "100600 65536")
	testkit.Equal(t, strings.Contains(testkit.Content(dir+"/units/sdme-oci-web.service"), "hunter2"), false)
}

func rootWith(t *testing.T, files map[string]string) *tree.Root {
	root, err := tree.OpenRoot(testkit.TempTree(t, files))
	testkit.Must(t, err)
	t.Cleanup(func() { root.Close() })
	return root
}

func TestLoginsAreAllowedWithOrWithoutTheServiceForThat(t *testing.T) {
	const unit = "systemd-tmpfiles-setup.service"
	const stock = "[Unit]\nAfter=local-fs.target systemd-journald.service\n[Service]\n" +
		"ExecStart=systemd-tmpfiles --create --remove --boot --exclude-prefix=/dev\n"
	const shipped = "usr/lib/systemd/system/" + unit
	for _, c := range []struct {
		files    map[string]string
		replaced bool
	}{
		{map[string]string{shipped: stock}, true},
		{map[string]string{shipped: "[Service]\nExecStart=something-else\n"}, false},
		{map[string]string{shipped: stock, "etc/systemd/system/" + unit: stock}, false},
		{map[string]string{shipped: stock, "etc/systemd/system/" + unit + ".d/own.conf": ""}, false},
	} {
		s := findShortcuts(rootWith(t, c.files))
		testkit.Equal(t, strings.Contains(s.files["/units/"+unit], "--exclude-prefix=/run/nologin"), c.replaced)
		testkit.Equal(t, strings.Contains(fmt.Sprint(s.masks), "systemd-user-sessions"), c.replaced)
		testkit.Equal(t, strings.Contains(s.files["/units/"+unit], "journald"), false)
	}
}

func TestAShortcutIsNotTakenIfItCouldChangeSomething(t *testing.T) {
	const flush, dev = "systemd-journal-flush.service", "systemd-tmpfiles-setup-dev.service"
	masks := func(files map[string]string) (names []string) {
		for _, path := range findShortcuts(rootWith(t, files)).masks {
			names = append(names, filepath.Base(path))
		}
		return names
	}
	usual := masks(map[string]string{
		"etc/fstab":                 "/dev/vda / ext4\n",
		"usr/lib/tmpfiles.d/a.conf": "z /dev/kvm 0660\n# c /dev/x\nd /run/dev\n",
	})
	for _, c := range []struct{ file, content, kept string }{
		{"var/lib/systemd/linger/carol", "", "systemd-logind.service"},
		{"etc/fstab", "tmpfs /var/log tmpfs\n", flush},
		{"etc/systemd/system/var-log.mount", "", flush},
		{"usr/lib/tmpfiles.d/a.conf", "# nodes\nc! /dev/fuse 0600 - - - 10:229\n", dev},
		{"etc/tmpfiles.d/a.conf", "z /dev/kvm 0666\n", dev},
		{"etc/rc.local", "", "systemd-rc-local-generator"},
		{"system-update", "", "systemd-system-update-generator"},
		{"usr/sbin/sshd", "", "systemd-ssh-generator"},
	} {
		testkit.Equal(t, strings.Join(caps.Without(usual, masks(map[string]string{c.file: c.content})), " "), c.kept)
	}
}
