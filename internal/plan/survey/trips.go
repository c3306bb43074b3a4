// Package survey reads what is known of a deployment from files: round trips, workloads and prices.
package survey

import (
	"fmt"
	"maps"
	"slices"

	"github.com/manx-proxy/manx/internal/plan/sheet"
	"github.com/manx-proxy/manx/internal/support/spelling"
	"github.com/manx-proxy/manx/placement"
)

var milliseconds = sheet.Quantity{Unit: "ms", Most: 60_000}

// Trips are the round trips between named locations.
type Trips struct {
	// Source is the file or address that they are from.
	Source  string
	Matrix  placement.Matrix
	Samples placement.Samples
	// Targets are the locations that round trips lead to.
	Targets []string
	// Warnings name the rows and columns of the files that were left out, each with its file and line.
	Warnings []string

	// spellings has the first spelling of each location, by its key.
	spellings map[string]string
	// lines has the line of each location's row in the matrix.
	lines map[string]int
}

// NewTrips returns an empty set of round trips from a source.
func NewTrips(source string) *Trips {
	return &Trips{
		Source:    source,
		Matrix:    placement.Matrix{},
		Samples:   placement.Samples{},
		spellings: map[string]string{},
		lines:     map[string]int{},
	}
}

// Learn makes a location known, and returns its first spelling.
func (t *Trips) Learn(name string) string {
	key := sheet.Key(name)
	if t.spellings[key] == "" {
		t.spellings[key] = name
	}
	return t.spellings[key]
}

// AddTarget makes a location known as one that round trips lead to.
func (t *Trips) AddTarget(name string) string {
	name = t.Learn(name)
	if !slices.Contains(t.Targets, name) {
		t.Targets = append(t.Targets, name)
	}
	return name
}

func (t *Trips) knows(name string) bool { return t.spellings[sheet.Key(name)] != "" }

// Location returns a name as the source spells it.
func (t *Trips) Location(name string) (string, error) {
	if spelt := t.spellings[sheet.Key(name)]; spelt != "" {
		return spelt, nil
	}
	meant, _ := spelling.Nearest(name, slices.Collect(maps.Values(t.spellings)))
	return "", fmt.Errorf("the location %q is not in %s; the nearest name is %q", name, t.Source, meant)
}

// Missing explains where a round trip should have been.
func (t *Trips) Missing(from, to string) string {
	line := t.lines[from]
	switch {
	case len(t.lines) == 0:
		return fmt.Sprintf("%s: there is no round trip from %s to %s", t.Source, from, to)
	case line == 0:
		return fmt.Sprintf("%s: %s has no row, and so no round trip to %s", t.Source, from, to)
	case !slices.Contains(t.Targets, to):
		return fmt.Sprintf("%s:%d: %s has no column, and so no round trip from %s", t.Source, line, to, from)
	default:
		return fmt.Sprintf("%s:%d: the round trip from %s to %s is blank", t.Source, line, from, to)
	}
}

// AddSamples reads measured round trips. Their mean stands in where the matrix has none.
func (t *Trips) AddSamples(name string, content []byte) error {
	s, err := sheet.ParseColumns(name, content, []string{"from", "to", "ms"})
	if err != nil {
		return err
	}
	t.Warnings = append(t.Warnings, ignoredColumns(s)...)
	hasMatrix := len(t.Matrix) > 0
	numbers := s.Numbers(milliseconds, 2, 3)
	for _, row := range s.Rows {
		var ends [2]string
		for i, cell := range row.Cells[:2] {
			if !hasMatrix && cell != "" {
				t.AddTarget(cell)
			}
			ends[i], err = t.Location(cell)
			if err != nil {
				return s.Errorf(row, "%w", err)
			}
		}
		ms, err := numbers.Parse(row, 2, "the round trip")
		if err != nil {
			return err
		}
		byTarget := inner(t.Samples, ends[0])
		byTarget[ends[1]] = append(byTarget[ends[1]], ms)
	}
	for from, byTarget := range t.Samples {
		for to, samples := range byTarget {
			if _, known := t.Matrix.RTT(from, to); !known {
				inner(t.Matrix, from)[to] = mean(samples)
			}
		}
	}
	return nil
}

func mean(values []float64) float64 { return sum(values) / float64(len(values)) }

func sum(values []float64) (total float64) {
	for _, value := range values {
		total += value
	}
	return total
}

// inner returns the map under a key, which it makes if need be.
func inner[Outer ~map[string]Inner, Inner ~map[K]V, K comparable, V any](outer Outer, key string) Inner {
	if outer[key] == nil {
		outer[key] = Inner{}
	}
	return outer[key]
}
