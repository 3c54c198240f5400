package callfilter

import (
	"os"
	"strings"
	"testing"

	"sdme/lib/testkit"
)

func TestARecordingFitsOneProgramAndItsFilterFlags(t *testing.T) {
	nspawn := testkit.TempTree(t, map[string]string{"nspawn": "old"}) + "/nspawn"
	key := func(flags string) string {
		if r := For(append([]string{nspawn}, strings.Fields(flags)...)); r != nil {
			return r.key
		}
		return "none"
	}
	plain := key("--machine=a")
	for flags, same := range map[string]bool{
		"--machine=b --bind=/x": true, "-- --capability=CAP_SYS_MODULE": true,
		"--capability=CAP_SYS_MODULE": false, "--drop-capability=CAP_SYS_PTRACE": false,
		"--system-call-filter=@keyring": false,
	} {
		if (key(flags) == plain) != same || key(flags) == "none" {
			t.Errorf("%s: got %s, beside %s", flags, key(flags), plain)
		}
	}
	testkit.Equal(t, key("--system-call-filter=~@mount"), "none")
	testkit.Must(t, os.WriteFile(nspawn, []byte("upgraded"), 0o755))
	testkit.Equal(t, key("--machine=a") == plain, false)
}
