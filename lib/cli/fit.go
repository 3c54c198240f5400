package cli

import (
	"slices"
	"unicode/utf8"
)

// gap is the number of spaces between two columns.
const gap = 2

// readable is the width below which a column is left out rather than cut.
const readable = 14

// fit makes a table at most limit characters wide. It cuts the widest cells first, and then leaves out
// columns from the right. The names in the first column are cut only if nothing else helps.
func fit(rows [][]string, important []bool, limit int) {
	natural := make([]int, len(important))
	for _, row := range rows {
		for i, cell := range row {
			natural[i] = max(natural[i], utf8.RuneCountInString(cell))
		}
	}
	widths, excess := squeeze(natural, limit)
	for excess > 0 && len(natural) > 1 {
		drop := len(natural) - 1
		for i := 1; i < len(natural); i++ {
			if !important[i] {
				drop = i
			}
		}
		natural, important = slices.Delete(natural, drop, drop+1), slices.Delete(important, drop, drop+1)
		for i := range rows {
			rows[i] = slices.Delete(rows[i], drop, drop+1)
		}
		widths, excess = squeeze(natural, limit)
	}
	widths[0] = max(widths[0]-max(excess, 0), 1)
	for _, row := range rows {
		for i, cell := range row {
			if runes := []rune(cell); len(runes) > widths[i] {
				row[i] = string(runes[:widths[i]-1]) + "…"
			}
		}
	}
}

// squeeze narrows all columns but the first, and returns by how much they are still too wide.
func squeeze(natural []int, limit int) (widths []int, excess int) {
	widths, excess = slices.Clone(natural), -gap-limit
	for _, width := range widths {
		excess += width + gap
	}
	for ; excess > 0 && len(widths) > 1 && slices.Max(widths[1:]) > readable; excess-- {
		widths[1+slices.Index(widths[1:], slices.Max(widths[1:]))]--
	}
	return widths, excess
}
