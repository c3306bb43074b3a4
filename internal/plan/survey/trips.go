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

// blanks are the ways to say that a round trip was not measured.
var blanks = []string{"", "-", "–", "—", "n/a", "na", "null"}

// Trips are the round trips between named locations.
type Trips struct {
	// Source is the file or address that they are from.
	Source  string
	Matrix  placement.Matrix
	Samples placement.Samples
	// Targets are the locations that round trips lead to.
	Targets []string

	// spellings has each location's first, by its key.
	spellings map[string]string
	lines     map[string]int
}

// NewTrips returns none, from a source.
func NewTrips(source string) *Trips {
	return &Trips{Source: source, Matrix: placement.Matrix{}, Samples: placement.Samples{}, spellings: map[string]string{}, lines: map[string]int{}}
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
	switch line := t.lines[from]; {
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

// ParseMatrix reads a table of milliseconds, from row to column. Both are matched by name.
func ParseMatrix(name string, content []byte) (*Trips, error) {
	s, err := sheet.Parse(name, content, namesTheRows)
	if err != nil {
		return nil, err
	}
	t := NewTrips(name)
	for i, cell := range s.Header.Cells[1:] {
		t.AddTarget(cell)
		if cell == "" || len(t.Targets) != i+1 {
			return nil, s.Errorf(s.Header, "the column name %q is empty or used twice", cell)
		}
	}
	numbers := s.Numbers(milliseconds, 1, len(s.Header.Cells))
	for _, row := range s.Rows {
		if !slices.ContainsFunc(row.Cells[1:], func(cell string) bool { return cell != "" }) && t.spellings[sheet.Key(row.Cells[0])] == "" {
			continue // a note under the table
		}
		from := t.Learn(row.Cells[0])
		if from == "" || t.lines[from] != 0 {
			return nil, s.Errorf(row, "the row name %q is empty or used twice", from)
		}
		t.Matrix[from] = map[string]float64{}
		t.lines[from] = row.Line
		for i, to := range t.Targets {
			if slices.Contains(blanks, sheet.Key(row.Cells[i+1])) {
				continue
			}
			t.Matrix[from][to], err = numbers.Parse(row, i+1, "the round trip from "+from+" to "+to)
			if err != nil {
				return nil, err
			}
		}
		if own := t.Matrix[from][from]; row.Omitted == 1 && own > 0 {
			return nil, s.Errorf(row, "the row is one cell short, and would put %s %v ms from itself; give it a cell for each column, even an empty one", from, own)
		}
	}
	if len(t.Matrix) == 0 || len(t.Targets) == 0 {
		return nil, s.Errorf(s.Header, "there are no round trips; write a header of locations, and a row for each")
	}
	return t, nil
}

// namesTheRows rates a header by how many of its cells name a row below it, and then by its width.
func namesTheRows(rows []sheet.Row) int {
	below := map[string]bool{}
	named := 0
	for _, row := range rows[1:] {
		below[sheet.Key(row.First())] = true
	}
	for _, cell := range rows[0].Cells[1:] {
		if below[sheet.Key(cell)] {
			named++
		}
	}
	width := len(rows[0].Cells)
	if len(rows) == 1 || len(rows[1].Cells) == 1 {
		width = 0
	}
	return named<<16 + width
}

// AddSamples reads measured round trips. Their mean stands in where the matrix has none.
func (t *Trips) AddSamples(name string, content []byte) error {
	s, err := sheet.ParseColumns(name, content, []string{"from", "to", "ms"})
	if err != nil {
		return err
	}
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

func mean(values []float64) (sum float64) {
	for _, value := range values {
		sum += value
	}
	return sum / float64(len(values))
}

// inner returns the map under a key, which it makes if need be.
func inner[Outer ~map[string]Inner, Inner ~map[K]V, K comparable, V any](outer Outer, key string) Inner {
	if outer[key] == nil {
		outer[key] = Inner{}
	}
	return outer[key]
}
