package sheet

import (
	"regexp"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/internal/support/spelling"
)

// unit matches what follows a column's name in "ms (median)".
var unit = regexp.MustCompile(` ?[(\[].*`)

func columnName(cell string) string { return unit.ReplaceAllString(Key(cell), "") }

// ParseColumns reads a table whose header names its columns, in any order. The rows that it returns
// have the required ones and then the optional ones, which are empty if the file lacks them.
func ParseColumns(name string, content []byte, required []string, optional ...string) (*Sheet, error) {
	wanted := slices.Concat(required, optional)
	s, err := Parse(name, content, func(rows []Row) (found int) {
		for _, cell := range rows[0].Cells {
			if slices.Contains(wanted, columnName(cell)) {
				found++
			}
		}
		return found
	})
	if err != nil {
		return nil, err
	}
	places, err := s.findColumns(wanted)
	if err != nil {
		return nil, err
	}
	if missing := slices.Index(places[:len(required)], absent); missing >= 0 {
		return nil, s.Errorf(s.Header, "there is no column named %s; the header must have %s",
			required[missing], strings.Join(required, ", "))
	}
	if len(s.Rows) == 0 {
		return nil, s.Errorf(s.Header, "nothing follows the header")
	}
	s.Header.arrange(places)
	for i := range s.Rows {
		s.Rows[i].arrange(places)
	}
	return s, nil
}

// absent is the place of a column that the file lacks.
const absent = -1

// findColumns returns the place of each wanted column in the header, and notes the others as ignored.
func (s *Sheet) findColumns(wanted []string) ([]int, error) {
	places := slices.Repeat([]int{absent}, len(wanted))
	for place, cell := range s.Header.Cells {
		meant, distance := spelling.Nearest(columnName(cell), wanted)
		index := slices.Index(wanted, meant)
		switch {
		case distance == 0 && places[index] != absent:
			return nil, s.Errorf(s.Header, "there are two columns named %s", meant)
		case distance == 0:
			places[index] = place
		case distance <= 2 && len(meant) > 5: // to ignore a misspelt column would change the result
			return nil, s.Errorf(s.Header, "the column %q is unknown; did you mean %s?", cell, meant)
		case cell != "":
			s.Ignored = append(s.Ignored, cell)
		case !IsEmpty(s.Column(place)):
			s.Warnf(s.Header, "a column without a name is ignored")
		}
	}
	return places, nil
}

// arrange keeps the cells in the given places, in that order, and moves the rest to Others.
func (r *Row) arrange(places []int) {
	for place, cell := range r.Cells {
		if !slices.Contains(places, place) {
			r.Others = append(r.Others, cell)
		}
	}
	cells := make([]string, len(places))
	for i, place := range places {
		if place != absent {
			cells[i] = r.Cells[place]
		}
	}
	r.Cells = cells
}
