// Package sheet reads tables in the forms in which people and spreadsheets save them.
package sheet

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// titleRows is how far down a header is looked for.
const titleRows = 30

// Sheet is a table. Its cells are trimmed, and each row has as many as the header.
type Sheet struct {
	Name   string
	Header Row
	Rows   []Row
	// Ignored are the names of the columns that ParseColumns was not asked for.
	Ignored []string
	// Warnings name the rows and columns that were left out.
	Warnings []string

	separator rune
}

// Row is a record, and the line that it starts on.
type Row struct {
	Line  int
	Cells []string
	// Omitted is how many of the header's cells the line has no place for, not even an empty one.
	Omitted int
	// Others are the cells of the columns that ParseColumns was not asked for.
	Others []string

	// written is how many cells the line has, with the empty ones at its end.
	written int
}

// Errorf returns an error that names the file and the row's line.
func (s *Sheet) Errorf(row Row, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", s.Name, row.Line, fmt.Errorf(format, args...))
}

// Warnf adds a warning that names the file and the row's line.
func (s *Sheet) Warnf(row Row, format string, args ...any) {
	s.Warnings = append(s.Warnings, s.Errorf(row, format, args...).Error())
}

// Column returns the cells under one of the header's.
func (s *Sheet) Column(index int) []string {
	cells := make([]string, len(s.Rows))
	for i, row := range s.Rows {
		cells[i] = row.Cells[index]
	}
	return cells
}

// DeleteColumn removes a column from the header and from every row.
func (s *Sheet) DeleteColumn(index int) {
	s.Header.Cells = slices.Delete(s.Header.Cells, index, index+1)
	for i, row := range s.Rows {
		s.Rows[i].Cells = slices.Delete(row.Cells, index, index+1)
	}
}

// IsEmpty reports whether none of the cells holds anything.
func IsEmpty(cells []string) bool { return strings.Join(cells, "") == "" }

// Key returns what two spellings of one name have in common.
func Key(name string) string { return strings.ToLower(norm.NFKC.String(tidy(name))) }

// tidy trims a cell, and turns each run of spaces and invisible characters into one space.
func tidy(cell string) string {
	isGap := func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }
	words := strings.FieldsFunc(cell, isGap)
	return norm.NFC.String(strings.Join(words, " "))
}

// Parse reads a table with the separator and the header that rate scores highest, and the first among
// equals. The rows that rate is given begin with the would-be header.
func Parse(name string, content []byte, rate func([]Row) int) (*Sheet, error) {
	text, err := decode(name, content)
	if err != nil {
		return nil, err
	}
	s := &Sheet{Name: name}
	best := -1
	for _, separator := range ",;\t|" {
		rows, rowsErr := split(text, separator)
		for i := range rows[:min(len(rows), titleRows)] {
			if score := rate(rows[i:]); score > best {
				s.Header = rows[i]
				s.Rows = rows[i+1:]
				s.separator = separator
				best = score
				err = rowsErr
			}
		}
		if best < 0 && err == nil {
			err = rowsErr
		}
	}
	if bad, isBad := errors.AsType[*csv.ParseError](err); isBad {
		const problem = "a quotation mark is not closed, or is inside a cell and not doubled"
		return nil, s.Errorf(Row{Line: bad.StartLine}, problem)
	}
	if best < 0 {
		return nil, fmt.Errorf("%s: the file is empty", name)
	}
	return s, s.align()
}

// align drops repeats of the header, which joined files have, and empty columns on the left.
func (s *Sheet) align() error {
	repeatsHeader := func(row Row) bool { return slices.EqualFunc(row.Cells, s.Header.Cells, strings.EqualFold) }
	s.Rows = slices.DeleteFunc(s.Rows, repeatsHeader)
	width := len(s.Header.Cells)
	margin := indent(s.Header)
	for _, row := range s.Rows {
		margin = min(margin, indent(row))
		if len(row.Cells) > width {
			const advice = "the header needs a cell for each column, and a cell with %q in it needs quotation marks"
			return s.Errorf(row, "there are %d cells, and the header on line %d has %d; "+advice,
				len(row.Cells), s.Header.Line, width, s.separator)
		}
	}
	for i, row := range s.Rows {
		padding := make([]string, width-len(row.Cells))
		s.Rows[i].Omitted = max(0, width-row.written)
		s.Rows[i].Cells = slices.Concat(row.Cells[margin:], padding)
	}
	s.Header.Cells = s.Header.Cells[margin:]
	return nil
}

// indent returns how many empty cells a row begins with.
func indent(row Row) int {
	return slices.IndexFunc(row.Cells, func(cell string) bool { return cell != "" })
}

// First returns the row's first cell that is not empty. It looks at the Others last.
func (r Row) First() string { return cmp.Or(cmp.Or(r.Cells...), cmp.Or(r.Others...)) }
