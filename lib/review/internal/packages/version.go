package packages

import (
	"cmp"
	"strings"
	"unicode"
)

// compareVersions orders two versions of the form [EPOCH:]VERSION[-RELEASE] as dpkg does. The other
// package managers agree with that, except on suffixes such as rc1.
func compareVersions(a, b string) int {
	split := func(s string) (epoch, version, release string) {
		if before, after, found := strings.Cut(s, ":"); found {
			epoch, s = before, after
		}
		if i := strings.LastIndexByte(s, '-'); i >= 0 {
			return epoch, s[:i], s[i+1:]
		}
		return epoch, s, ""
	}
	epochA, versionA, releaseA := split(a)
	epochB, versionB, releaseB := split(b)
	return cmp.Or(comparePart(epochA, epochB), comparePart(versionA, versionB), comparePart(releaseA, releaseB))
}

// comparePart compares runs of digits as numbers, and what is between them by weight.
func comparePart(a, b string) int {
	number := func(s string) (digits, rest string) {
		rest = strings.TrimLeft(s, "0123456789")
		return strings.TrimLeft(s[:len(s)-len(rest)], "0"), rest
	}
	for a != "" || b != "" {
		if x, y := weight(a), weight(b); x != y {
			return cmp.Compare(x, y)
		} else if x != 0 {
			a, b = a[1:], b[1:]
			continue
		}
		var x, y string
		x, a = number(a)
		y, b = number(b)
		if order := cmp.Or(cmp.Compare(len(x), len(y)), cmp.Compare(x, y)); order != 0 {
			return order
		}
	}
	return 0
}

// weight orders the first character of s: a tilde, then the end or a digit, then letters, then the rest.
func weight(s string) int {
	switch {
	case s == "" || s[0] >= '0' && s[0] <= '9':
		return 0
	case s[0] == '~':
		return -1
	case unicode.IsLetter(rune(s[0])):
		return int(s[0])
	}
	return int(s[0]) + 256
}
