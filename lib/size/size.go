// Package size reads and prints byte counts such as 512M and 1.5GiB.
package size

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Bytes is a byte count. Every unit is a power of 1024.
type Bytes int64

// The units.
const (
	KiB Bytes = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

const letters = "KMGTP"

// Parse reads a number with an optional unit, in any letter case.
func Parse(s string) (Bytes, error) {
	upper := strings.ToUpper(strings.TrimSpace(s))
	unit := strings.TrimLeft(upper, "0123456789.")
	n, err := strconv.ParseFloat(strings.TrimSuffix(upper, unit), 64)
	unit = strings.TrimSuffix(strings.TrimSpace(unit), "B")
	if unit != "" {
		power := strings.IndexByte(letters, unit[0])
		if power < 0 || (unit[1:] != "" && unit[1:] != "I") {
			err = strconv.ErrSyntax
		}
		n *= math.Pow(1024, float64(power+1))
	}
	if err != nil || n >= 1<<62 || (n > 0 && n < 1) {
		return 0, fmt.Errorf("%q is not a size such as 512M, 2G or 1.5GiB", s)
	}
	return Bytes(n), nil
}

// String returns the exact size, in the largest unit that divides it.
func (b Bytes) String() string {
	unit := ""
	for i := 0; b != 0 && b%1024 == 0 && i < len(letters); i++ {
		b, unit = b/1024, letters[i:i+1]
	}
	return strconv.FormatInt(int64(b), 10) + unit
}

// Set makes Bytes a flag value.
func (b *Bytes) Set(s string) (err error) {
	*b, err = Parse(s)
	return err
}

// Human returns the size rounded, for people to read.
func (b Bytes) Human() string {
	if b < KiB {
		return fmt.Sprintf("%dB", int64(b))
	}
	n, i := float64(b)/1024, 0
	for ; n >= 1024 && i < len(letters)-1; i++ {
		n /= 1024
	}
	return fmt.Sprintf("%.1f%c", n, letters[i])
}
