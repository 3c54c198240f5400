package host

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func TestAStalePIDFileIsNotAManager(t *testing.T) {
	dir := testkit.TempTree(t, map[string]string{"manager/pid": fmt.Sprintln(os.Getpid()), "manager/units/": ""})
	h := &Host{Embedded: true, datadir: dir}
	testkit.Equal(t, h.PID(), 0)
	_, err := h.Bus(t.Context())
	testkit.Equal(t, err, ErrDown)
}

func TestUnitsAreWrittenOnlyWhenTheyChange(t *testing.T) {
	h := &Host{Embedded: true, datadir: t.TempDir()}
	path := h.UnitDir() + "/a.service.d/x.conf"
	testkit.Must(t, h.InstallUnit("a.service.d/x.conf", "one"))
	first := tree.Identify(path)
	testkit.Must(t, h.InstallUnit("a.service.d/x.conf", "one"))
	testkit.Equal(t, tree.Identify(path), first) // a rewrite would cost a daemon-reload
	testkit.Must(t, h.InstallUnit("a.service.d/x.conf", "two"))
	testkit.Equal(t, testkit.Content(path), "two")
}

func TestEnableAndDisableCanBeRepeated(t *testing.T) {
	h := &Host{Embedded: true, datadir: t.TempDir()}
	testkit.Must(t, errors.Join(h.Enable("a@b.service", "a@.service"), h.Enable("a@b.service", "a@.service")))
	target, _ := os.Readlink(h.enableLink("a@b.service"))
	testkit.Equal(t, target, "/etc/systemd/system/a@.service")
	testkit.Must(t, errors.Join(h.Disable("a@b.service"), h.Disable("a@b.service")))
	testkit.Equal(t, tree.Identify(h.enableLink("a@b.service")), "")
}

func TestTheEmbeddedManagerSeesTheMachinesRunElsewhere(t *testing.T) {
	link := testkit.TempTree(t, map[string]string{"link": "-> /run"}) + "/link"
	testkit.Equal(t, (&Host{Embedded: true}).Inside(link), "/run/sdme/outer/run")
	testkit.Equal(t, (&Host{}).Inside(link), link)
}
