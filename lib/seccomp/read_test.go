package seccomp

import (
	"encoding/json"
	"fmt"
	"testing"

	"sdme/lib/testkit"
)

func TestAStoredFilterIsReadWholeOrNotAtAll(t *testing.T) {
	filters := []Filter{{{Code: 0x20, K: 4}, {Code: 0x15, Jt: 1, Jf: 2, K: 0xc000003e}}, {{Code: 6, K: 0x7fff0000}}}
	stored, err := json.Marshal(filters)
	testkit.Must(t, err)
	var read []Filter
	testkit.Must(t, json.Unmarshal(stored, &read))
	testkit.Equal(t, fmt.Sprint(read), fmt.Sprint(filters))
	for _, damaged := range []string{`[""]`, `["AAAA"]`, `["?"]`, string(stored[:len(stored)/2])} {
		if json.Unmarshal([]byte(damaged), &read) == nil {
			t.Errorf("%s was accepted", damaged)
		}
	}
}
