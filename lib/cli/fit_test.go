package cli

import (
	"testing"

	"sdme/lib/testkit"
)

func TestFit(t *testing.T) {
	for limit, want := range map[int]string{
		80: "[[web running /a/long/path/on/the/host 3m Debian]]",
		44: "[[web running /a/long/path/on/t… 3m Debian]]",
		33: "[[web running /a/long/path/o… 3m]]",
		20: "[[web running 3m]]",
		2:  "[[w…]]",
	} {
		rows := [][]string{{"web", "running", "/a/long/path/on/the/host", "3m", "Debian"}}
		fit(rows, []bool{false, true, false, true, false}, limit)
		testkit.Equal(t, rows, want)
	}
}
