package survey

import (
	"slices"

	"github.com/manx-proxy/manx/internal/plan/sheet"
)

// blanks are the ways to say that a round trip was not measured.
var blanks = []string{"", "-", "–", "—", "n/a", "na", "null"}

func isBlank(cell string) bool { return slices.Contains(blanks, sheet.Key(cell)) }

// ParseMatrix reads a table of milliseconds, from row to column. Both are matched by name.
// It skips notes and totals, and names each in the result's Warnings.
func ParseMatrix(name string, content []byte) (*Trips, error) {
	s, err := sheet.Parse(name, content, rateHeader)
	if err != nil {
		return nil, err
	}
	notesAtEnd := skipTextColumns(s)
	skipNoteRows(s)
	skipSummaries(s)

	t := NewTrips(name)
	t.Warnings = s.Warnings
	for i, cell := range s.Header.Cells[1:] {
		t.AddTarget(cell)
		if cell == "" || len(t.Targets) != i+1 {
			return nil, s.Errorf(s.Header, "the column name %q is empty or used twice", cell)
		}
	}
	numbers := s.Numbers(milliseconds, 1, len(s.Header.Cells))
	for _, row := range s.Rows {
		from := t.Learn(row.Cells[0])
		if from == "" || t.lines[from] != 0 {
			return nil, s.Errorf(row, "the row name %q is empty or used twice", from)
		}
		if err := t.addRow(from, row, numbers); err != nil {
			return nil, err
		}
		if own := t.Matrix[from][from]; own > 0 && isOneCellShort(row, notesAtEnd) {
			const advice = "give it a cell for each column, even an empty one"
			return nil, s.Errorf(row, "the row is one cell short, and would put %s %v ms from itself; %s",
				from, own, advice)
		}
	}
	if len(t.Matrix) == 0 || len(t.Targets) == 0 {
		return nil, s.Errorf(s.Header, "there are no round trips; write a header of locations, and a row for each")
	}
	return t, nil
}

func (t *Trips) addRow(from string, row sheet.Row, numbers *sheet.Numbers) error {
	t.Matrix[from] = map[string]float64{}
	t.lines[from] = row.Line
	for i, to := range t.Targets {
		if isBlank(row.Cells[i+1]) {
			continue
		}
		ms, err := numbers.Parse(row, i+1, "the round trip from "+from+" to "+to)
		if err != nil {
			return err
		}
		t.Matrix[from][to] = ms
	}
	return nil
}

// isOneCellShort reports whether the row may have left out its diagonal cell. A row is free to stop
// before the columns of notes at the end of the table.
func isOneCellShort(row sheet.Row, notesAtEnd int) bool {
	if notesAtEnd == 0 {
		return row.Omitted == 1
	}
	lacksLastTrip := row.Cells[len(row.Cells)-1] == ""
	return lacksLastTrip && 0 < row.Omitted && row.Omitted <= notesAtEnd+1
}

// rateHeader rates a header by how many of its cells name a row below it, and then by its width.
func rateHeader(rows []sheet.Row) int {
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
