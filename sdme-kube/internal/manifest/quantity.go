package manifest

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

// Quantity is an amount in thousandths, rounded up, as Kubernetes keeps it.
type Quantity int64

// Whole is the amount, rounded up.
func (q Quantity) Whole() int64 { return (int64(q) + 999) / 1000 }

var quantity = regexp.MustCompile(
	`^\+?(\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:([eE][-+]?\d{1,2})|([KMGTP]i)|([numkMGTP]))?$`)

// ParseQuantity reads 128Mi, 1G, 1e9, 500m or 0.5.
func ParseQuantity(s string) (Quantity, error) {
	parts := quantity.FindStringSubmatch(strings.TrimSpace(s))
	if parts == nil {
		return 0, fmt.Errorf("%q is not a quantity such as 128Mi, 1G or 500m", s)
	}
	exponent := parts[2]
	if parts[4] != "" {
		exponent = fmt.Sprint("e", 3*(strings.Index("num kMGTP", parts[4])-3))
	}
	amount, _ := new(big.Rat).SetString(parts[1] + exponent) // the pattern guarantees that it is a number
	factor := big.NewInt(1000)
	if parts[3] != "" {
		factor.Lsh(factor, uint(10*(1+strings.Index("KMGTP", parts[3][:1]))))
	}
	amount.Mul(amount, new(big.Rat).SetInt(factor))
	milli, rest := new(big.Int).QuoRem(amount.Num(), amount.Denom(), new(big.Int))
	if milli.Add(milli, big.NewInt(int64(rest.Sign()))); milli.BitLen() > 62 {
		return 0, fmt.Errorf("%q is too large", s)
	}
	return Quantity(milli.Int64()), nil
}
