package idmap

import "testing"

func TestAllocate(t *testing.T) {
	for name, c := range map[string]struct {
		subuid, subgid, passwd string
		taken                  []Range
		want                   int
	}{
		"systemd's range":  {want: 0x6fff0000},
		"another's":        {taken: []Range{{0x6fff0000, Block}}, want: 0x6ffe0000},
		"a user's ID":      {passwd: "me:x:1879048191:1::/:", want: 0x6ffe0000},
		"a user's range":   {subgid: "me:1878900000:200000", want: 0x6ffc0000},
		"our entry":        {subuid: "sdme:100000:200000\r\n", want: 3 * Block},
		"both our entries": {subuid: "sdme:65536:655360", subgid: "sdme:65536:131072", want: 2 * Block},
		"none is left":     {subuid: "sdme:65536:65536", taken: []Range{{Block, Block}}},
	} {
		files := map[string]string{"/etc/subuid": c.subuid, "/etc/subgid": c.subgid, "/etc/passwd": c.passwd,
			"/proc/self/uid_map": "0 0 4294967295"}
		got, err := readAccounts(func(path string) string { return files[path] }).allocate(Block, c.taken)
		if got.Base != c.want || (err != nil) != (c.want == 0) {
			t.Errorf("%s: got %#x, %v", name, got.Base, err)
		}
	}
}
