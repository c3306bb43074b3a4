// Package spelling finds what a misspelt name was meant to be.
package spelling

import (
	"slices"
	"strings"
)

// Nearest returns the candidate that the fewest edits turn name into, and their number. A candidate
// that has the whole name in it, as a long label has, comes before one that needs several edits.
func Nearest(name string, candidates []string) (best string, distance int) {
	const contained = 3
	name = strings.ToLower(name)
	for _, candidate := range slices.Sorted(slices.Values(candidates)) {
		d := editDistance(name, strings.ToLower(candidate))
		if len(name) > contained && strings.Contains(strings.ToLower(candidate), name) {
			d = min(d, contained)
		}
		if best == "" || d < distance {
			best = candidate
			distance = d
		}
	}
	return best, distance
}

// editDistance returns the Levenshtein distance. It keeps one row of the table, and overwrites it in place.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			substitution := diagonal
			if a[i] != b[j] {
				substitution++
			}
			diagonal = row[j+1]
			row[j+1] = min(substitution, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
