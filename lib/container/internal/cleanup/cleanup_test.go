package cleanup

import (
	"fmt"
	"testing"

	"sdme/lib/config"
	"sdme/lib/host"
	"sdme/lib/testkit"
)

func TestEachDataDirectoryFindsOnlyItsOwnUnits(t *testing.T) {
	h := host.New(&config.Config{Datadir: t.TempDir()})
	h.Embedded = true
	ours, theirs := Units{Data: "/srv/50% of", Host: h}, Units{Data: "/srv/50% of it", Host: h}
	testkit.Must(t, h.InstallUnit(unitName("1-a"), ours.service("1-a", "/bin/sdme-mount")))
	testkit.Must(t, h.InstallUnit(unitName("2-b"), theirs.service("2-b", "/bin/sdme-mount")))
	testkit.Equal(t, fmt.Sprint(ours.Owners(), theirs.Owners()), "[1-a] [2-b]")
	testkit.Must(t, ours.Remove(t.Context(), "1-a"))
	testkit.Equal(t, fmt.Sprint(ours.Installed("1-a"), theirs.Installed("2-b")), "false true")
}
