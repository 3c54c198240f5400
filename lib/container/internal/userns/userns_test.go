package userns

import (
	"fmt"
	"strings"
	"testing"

	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/host"
	"sdme/lib/lock"
	"sdme/lib/testkit"
)

func TestRangesOfDamagedAndSetAsideContainersStayTaken(t *testing.T) {
	data := datadir.Dir(testkit.TempTree(t, map[string]string{
		"state/damaged":                                  "junk\nUSERNS_RANGE=655360:65536\n",
		"replaced/old/state.replaced":                    "USERNS_RANGE=720896:65536\n",
		"locks/ranges/851968:65536.lock":                 "", // its holder was killed
		"manager/units/sdme@other.service.d/nspawn.conf": "--private-users=917504:65536 \\\n",
	}))
	held, err := data.Locks().Try(datadir.LockRange, "786432:65536", lock.Exclusive)
	testkit.Must(t, err)
	defer held.Release()
	h := host.New(&config.Config{Datadir: string(data)})
	h.Embedded = true
	taken := fmt.Sprint(Taken(t.Context(), data, h))
	testkit.Contains(t, taken, "655360:", "720896:", "786432:", "917504:")
	testkit.Equal(t, strings.Contains(taken, "851968:"), false)
}
