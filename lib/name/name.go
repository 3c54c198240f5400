// Package name checks and generates the names of containers and other things.
package name

import (
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"iter"
	"math/rand/v2"
	"os"
	"strings"

	"sdme/lib/fault"
)

// MaxLength is the longest hostname that Linux takes.
const MaxLength = 64

// Check accepts a name made of letters, digits and inner hyphens. kind says what is being named, for
// the error.
func Check(kind, name string) error {
	ok := name != "" && len(name) <= MaxLength && name[0] != '-' && name[len(name)-1] != '-'
	for _, c := range name {
		ok = ok && (c == '-' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9')
	}
	if !ok {
		return fault.Usagef("%q is not a valid %s name", name, kind).
			Hint("use letters, digits and inner hyphens, at most %d characters", MaxLength)
	}
	return nil
}

// words holds 200 words of the Tupi-Guarani languages and of Tupi origin, in
// plain ASCII. A language model compiled it; no linguist has reviewed it.
//
//go:embed words.txt
var words string

// Candidates yields every word in random order, and then words with other vowels.
func Candidates(random *rand.Rand) iter.Seq[string] {
	const vowels, mutations = "aeiou", 5000
	return func(yield func(string) bool) {
		list := strings.Fields(words)
		random.Shuffle(len(list), func(i, j int) { list[i], list[j] = list[j], list[i] })
		for _, word := range list {
			if !yield(word) {
				return
			}
		}
		mutate := func(r rune) rune {
			if strings.ContainsRune(vowels, r) {
				return rune(vowels[random.IntN(len(vowels))])
			}
			return r
		}
		for i := range mutations {
			if !yield(strings.Map(mutate, list[i%len(list)])) {
				return
			}
		}
	}
}

// InDirectory lists, in order, the entries of a directory that are valid names. A
// directory that is not there has none.
func InDirectory(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if Check("", entry.Name()) == nil {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// Hash returns eight bytes from which to derive a short name for a longer one. Stored directory
// names and running interfaces depend on its result, so it must never change.
func Hash(s string) []byte {
	h := fnv.New64a()
	h.Write([]byte(s))
	// FNV alone spreads a change in the last byte badly.
	return binary.BigEndian.AppendUint64(nil, rand.NewPCG(h.Sum64(), 0).Uint64())
}

// Random returns 16 random hexadecimal digits, for use in a unique name.
func Random() string { return fmt.Sprintf("%016x", rand.Uint64()) }
