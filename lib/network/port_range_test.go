package network

import (
	"testing"

	"sdme/lib/testkit"
)

func TestPortRanges(t *testing.T) {
	for typed, want := range map[string]string{
		"80": "[80:80]", "udp:53-54": "[53-54:53-54/udp]", "[::1]:8000-8002:80-82": "[[::1]:8000-8002:80-82]",
		"65534-65535": "[65534-65535:65534-65535]", "81-80": "[]", "80-82:90": "[]", "80-82:90-91": "[]", "0-1": "[]",
	} {
		ports, err := ParsePorts(typed)
		testkit.Equal(t, SpellPorts(ports), want)
		testkit.Equal(t, err != nil, want == "[]")
	}
}
