package mount

import (
	"fmt"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
)

func TestVisibleAndAliases(t *testing.T) {
	all, err := mountinfo.GetMountsFromReader(strings.NewReader(`1 0 8:1 /@ / rw - btrfs x rw
2 1 8:2 / /a/covered rw - ext4 x rw
3 1 8:3 / /a rw - ext4 x rw
4 3 8:4 / /a rw - ext4 x rw
5 1 8:1 / /pool\040top rw - btrfs x rw
6 1 8:1 /@home /home rw - btrfs x rw
`), nil)
	if err != nil {
		t.Fatal(err)
	}
	table, ids := visible(all), ""
	for _, m := range table {
		ids += fmt.Sprint(m.ID)
	}
	if ids != "1465" {
		t.Errorf("visible: %s", ids)
	}
	if got := strings.Join(table.Aliases("/var/lib/sdme"), "|"); got != "/var/lib/sdme|/pool top/@/var/lib/sdme" {
		t.Errorf("aliases: %s", got)
	}
}
