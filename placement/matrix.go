package placement

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Matrix holds round trips, from row to column.
type Matrix map[string]map[string]float64

// RTT is the matrix as an [RTT].
func (m Matrix) RTT(from, to string) (float64, bool) {
	ms, known := m[from][to]
	return ms, known
}

// ReadMatrix reads a table of milliseconds whose first row and column name the places. Rows and
// columns are matched by name, and a blank cell is unknown. The separator is a comma, semicolon or tab.
func ReadMatrix(r io.Reader) (Matrix, error) {
	content, err := io.ReadAll(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return nil, err
	}
	if !utf8.Valid(content) || slices.Contains(content, 0) {
		return nil, errors.New("the file is not UTF-8; save it as that")
	}
	table := newTable(string(content))
	m := Matrix{}
	var columns []string
	for {
		cells, err := table.Read()
		switch cells = trimCells(cells); {
		case errors.Is(err, io.EOF) && len(m) > 0:
			return m, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("the file has no round trips; it needs a header of places, and a row for each")
		case err != nil:
			return nil, err
		case len(cells) < 2: // an empty row, or a title
		case columns == nil:
			columns = cells
		default:
			if err := m.addRow(columns, cells); err != nil {
				line, _ := table.FieldPos(0)
				return nil, fmt.Errorf("line %d: %w", line, err)
			}
		}
	}
}

func newTable(content string) *csv.Reader {
	table := csv.NewReader(strings.NewReader(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(content)))
	table.FieldsPerRecord = -1
	for _, separator := range "\t;" {
		if strings.Count(content, string(separator)) > strings.Count(content, "\n")/2 {
			table.Comma = separator
		}
	}
	return table
}

func trimCells(cells []string) []string {
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

func (m Matrix) addRow(columns, cells []string) error {
	from := cells[0]
	switch {
	case from == "" || m[from] != nil:
		return fmt.Errorf("the row's name %q is empty or used twice", from)
	case len(cells) > len(columns):
		return fmt.Errorf("%s has more cells than the header has places", from)
	}
	m[from] = map[string]float64{}
	for i := 1; i < len(cells); i++ {
		if cells[i] == "" {
			continue
		}
		ms, err := strconv.ParseFloat(cells[i], 64)
		if err != nil || !(ms >= 0) || math.IsInf(ms, 0) {
			return fmt.Errorf("%s to %s is %q; write milliseconds, such as 12.5", from, columns[i], cells[i])
		}
		if _, twice := m[from][columns[i]]; twice || columns[i] == "" {
			return fmt.Errorf("the column's name %q is empty or used twice", columns[i])
		}
		m[from][columns[i]] = ms
	}
	return nil
}
