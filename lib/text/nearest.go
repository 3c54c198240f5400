package text

import "strings"

// Nearest returns the choice that word is most likely a typo for, or "" if none is close.
func Nearest(word string, choices []string) string {
	best, least := "", min(len(word)/4+1, 3)+1
	for _, choice := range choices {
		d := distance(strings.ToLower(word), strings.ToLower(choice))
		if len(word) >= 2 && strings.HasPrefix(choice, word) {
			d = min(d, 1)
		}
		if d < least && d < len(word) {
			best, least = choice, d
		}
	}
	return best
}

// distance counts insertions, deletions, replacements and swaps of neighbors.
func distance(a, b string) int {
	older, last, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := 1; i <= len(a); i++ {
		row[0] = i
		for j := 1; j <= len(b); j++ {
			row[j] = min(last[j], row[j-1], last[j-1]) + 1
			if a[i-1] == b[j-1] {
				row[j] = min(row[j], last[j-1])
			}
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
		older, last, row = last, row, older
	}
	return last[len(b)]
}
