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
	places := slices.Repeat([]int{-1}, len(wanted))
	for place, cell := range s.Header.Cells {
		// Other columns are ignored, but a misspelt one would change the result without a word.
		switch meant, distance := spelling.Nearest(columnName(cell), wanted); {
		case distance == 0 && places[slices.Index(wanted, meant)] >= 0:
			return nil, s.Errorf(s.Header, "there are two columns named %s", meant)
		case distance == 0:
			places[slices.Index(wanted, meant)] = place
		case distance <= 2 && len(meant) > 5:
			return nil, s.Errorf(s.Header, "the column %q is unknown; did you mean %s?", cell, meant)
		case cell != "":
			s.Ignored = append(s.Ignored, cell)
		}
	}
	if missing := slices.Index(places[:len(required)], -1); missing >= 0 {
		return nil, s.Errorf(s.Header, "there is no column named %s; the header must have %s", required[missing], strings.Join(required, ", "))
	}
	if len(s.Rows) == 0 {
		return nil, s.Errorf(s.Header, "nothing follows the header")
	}
	arrange := func(row *Row) {
		cells := make([]string, len(wanted))
		for i, place := range places {
			if place >= 0 {
				cells[i] = row.Cells[place]
			}
		}
		row.Cells = cells
	}
	arrange(&s.Header)
	for i := range s.Rows {
		arrange(&s.Rows[i])
	}
	return s, nil
}
