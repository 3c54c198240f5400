package gunzip

import "math/bits"

// entry is what a code means, in one word. From the lowest bit on, it has the length of the
// code with its extra bits (8), the length without them (4), a kind (4) and a value (16).
type entry uint32

// An entry of no kind is a length or a distance: its value plus its extra bits.
const (
	literal entry = 1 << (12 + iota)
	// longer refers to a second table, which starts at the entry's value.
	longer
	endOfBlock
	invalid
)

const (
	maxCodeBits = 15
	// The first lookup uses this many bits.
	lengthBits, distanceBits, codeBits = 11, 8, 7
	tableSize                          = 1 << 13
)

// table is indexed by the next bits of the input. Second tables follow the first.
type table [tableSize]entry

func lengthMeaning(symbol int) entry {
	switch n := symbol - 257; {
	case symbol < 256:
		return literal | entry(symbol)<<16
	case symbol == 256:
		return endOfBlock
	case symbol > 285:
		return invalid
	case symbol == 285:
		return 258 << 16
	case n < 8:
		return entry(n+3) << 16
	default:
		extra := n/4 - 1
		return entry((4+n%4)<<extra+3)<<16 | entry(extra)
	}
}

func distanceMeaning(symbol int) entry {
	switch extra := symbol/2 - 1; {
	case symbol > 29:
		return invalid
	case symbol < 4:
		return entry(symbol+1) << 16
	default:
		return entry((2+symbol%2)<<extra+1)<<16 | entry(extra)
	}
}

// build makes the canonical Huffman code that has these lengths, and reports whether there is one.
func (t *table) build(lengths []uint8, first int, meaning func(symbol int) entry) bool {
	var count, next [maxCodeBits + 2]int
	for _, n := range lengths {
		count[n]++
	}
	for n := 1; n <= maxCodeBits; n++ {
		next[n+1] = (next[n] + count[n]) << 1
	}
	// Codes must use up every pattern of bits, unless there is none or just one of one bit.
	if used := len(lengths) - count[0]; next[maxCodeBits+1] != 1<<(maxCodeBits+1) && (used > 1 || used != count[1]) {
		return false
	}
	for i := range 1 << first {
		t[i] = invalid
	}
	free := 1 << first
	for symbol, length := range lengths {
		n := int(length)
		if n == 0 {
			continue
		}
		code, slots, step := int(bits.Reverse16(uint16(next[n]))>>(16-n)), t[:1<<first], 1<<n
		next[n]++
		if n > first {
			lead := &t[code&(1<<first-1)]
			if *lead == invalid {
				*lead, free = longer|entry(free)<<16, free+1<<(maxCodeBits-first)
			}
			code, slots, step = code>>first, t[*lead>>16:][:1<<(maxCodeBits-first)], step>>first
		}
		for e := meaning(symbol) + entry(n<<8|n); code < len(slots); code += step {
			slots[code] = e
		}
	}
	return true
}
