package survey

import (
	"math"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/manx-proxy/manx/internal/plan/sheet"
)

// This file finds what people add to a table for other people: notes and totals.
// Whatever it leaves out gets a warning.

// These match the key of a cell.
var (
	noteLabel      = regexp.MustCompile(`^(remark|note|comment|description)s?:?$`)
	totalLabel     = regexp.MustCompile(`^(grand |sub[- ]?)?(total|sum)s?( ?\(.*\))?:?$`)
	statisticLabel = regexp.MustCompile(`^(average|avg|mean|median|min|max|minimum|maximum)( ?\(.*\))?:?$`)
	// subtotalLabel matches "eu-west-1 Total", as a spreadsheet writes it, and "Total writes".
	subtotalLabel = regexp.MustCompile(`^(sub)?(total|sum) | (sub)?total:?$`)
)

func isTotal(cell string) bool { return totalLabel.MatchString(sheet.Key(cell)) }

func isSubtotal(cell string) bool { return isTotal(cell) || subtotalLabel.MatchString(sheet.Key(cell)) }

func isSummary(cell string) bool { return isTotal(cell) || statisticLabel.MatchString(sheet.Key(cell)) }

// indexOfName returns the index of the first cell that spells the name, or -1.
func indexOfName(cells []string, name string) int {
	key := sheet.Key(name)
	return slices.IndexFunc(cells, func(cell string) bool { return sheet.Key(cell) == key })
}

// skipTextColumns removes the columns of text from a matrix. It returns how many were at its right end.
func skipTextColumns(s *sheet.Sheet) (atEnd int) {
	for column := 1; column < len(s.Header.Cells); {
		if !isTextColumn(s, column) {
			atEnd = 0
			column++
			continue
		}
		s.Warnf(s.Header, "the column %q is skipped: it is for text, and no row has its name", s.Header.Cells[column])
		s.DeleteColumn(column)
		atEnd++
	}
	return atEnd
}

// isTextColumn reports whether a column of a matrix cannot be a location's. One number in it is enough
// to keep it, so that a typo among numbers stays an error.
func isTextColumn(s *sheet.Sheet, column int) bool {
	name := s.Header.Cells[column]
	if name == "" || hasRow(s, name) {
		return false
	}
	if noteLabel.MatchString(sheet.Key(name)) {
		return true
	}
	filled := slices.DeleteFunc(s.Column(column), isBlank)
	if len(filled) == 0 || slices.ContainsFunc(filled, looksNumeric) {
		return false
	}
	// If the rows' names are here and not in the first column, skipping them would only hide that mistake.
	holdsRowNames := countColumnNames(s, s.Column(0)) == 0 && countColumnNames(s, filled) > 0
	return !holdsRowNames
}

func hasRow(s *sheet.Sheet, name string) bool { return indexOfName(s.Column(0), name) >= 0 }

func countColumnNames(s *sheet.Sheet, cells []string) (count int) {
	for _, cell := range cells {
		if indexOfName(s.Header.Cells[1:], cell) >= 0 {
			count++
		}
	}
	return count
}

// looksNumeric reports whether a cell is a round trip or a mistyped one, such as "1O.5", and not words or a date.
func looksNumeric(cell string) bool {
	if _, isTime := parseTime(cell); isTime {
		return false
	}
	digits := 0
	letters := 0
	for _, r := range strings.TrimSuffix(sheet.Key(cell), milliseconds.Unit) {
		switch {
		case unicode.IsDigit(r):
			digits++
		case unicode.IsLetter(r):
			letters++
		}
	}
	return digits > 0 && digits >= letters
}

// skipNoteRows removes the rows of a matrix that have no round trips and name no column.
func skipNoteRows(s *sheet.Sheet) {
	s.Rows = slices.DeleteFunc(s.Rows, func(row sheet.Row) bool {
		isNote := sheet.IsEmpty(row.Cells[1:]) && indexOfName(s.Header.Cells[1:], row.Cells[0]) < 0
		if isNote {
			s.Warnf(row, "the row %q is skipped: it has no round trips", row.Cells[0])
		}
		return isNote
	})
}

// skipSummaries removes the totals and averages from a matrix. A location may have such a name too,
// so a row goes only if its numbers add up, and a column only if no row of its name is left.
func skipSummaries(s *sheet.Sheet) {
	numbers := s.Numbers(sheet.Quantity{Unit: milliseconds.Unit, Most: math.MaxFloat64}, 1, len(s.Header.Cells))
	var kept []sheet.Row
	for _, row := range s.Rows {
		if isSummary(row.Cells[0]) && summarisesOthers(s, row, numbers) {
			s.Warnf(row, "the row %q is skipped: it sums up the other rows", row.Cells[0])
		} else {
			kept = append(kept, row)
		}
	}
	s.Rows = kept
	for column := 1; column < len(s.Header.Cells); {
		name := s.Header.Cells[column]
		if !isSummary(name) || hasRow(s, name) {
			column++
			continue
		}
		s.Warnf(s.Header, "the column %q is skipped: it sums up the other columns", name)
		s.DeleteColumn(column)
	}
}

// summarisesOthers reports whether each number of a row could be the total or the average of its column.
func summarisesOthers(s *sheet.Sheet, summary sheet.Row, numbers *sheet.Numbers) bool {
	// A location is 0 ms from itself, where a total has the total of all.
	own := indexOfName(s.Header.Cells[1:], summary.Cells[0]) + 1
	isProved := own == 0 || sum(tripsIn([]sheet.Row{summary}, own, numbers)) > 0
	others := slices.DeleteFunc(slices.Clone(s.Rows), func(row sheet.Row) bool { return isSummary(row.Cells[0]) })
	for column := 1; column < len(s.Header.Cells); column++ {
		if isSummary(s.Header.Cells[column]) || isBlank(summary.Cells[column]) {
			continue
		}
		value, err := numbers.Parse(summary, column, "")
		trips := tripsIn(others, column, numbers)
		if err != nil || !isStatisticOf(value, trips, isTotal(summary.Cells[0])) {
			return false
		}
		// One round trip equals its own sum, so only several tell a total from a location.
		isProved = isProved || len(withoutZeros(trips)) > 1
	}
	return isProved
}

// tripsIn returns the numbers that the rows have in a column.
func tripsIn(rows []sheet.Row, column int, numbers *sheet.Numbers) (trips []float64) {
	for _, row := range rows {
		if ms, err := numbers.Parse(row, column, ""); err == nil {
			trips = append(trips, ms)
		}
	}
	return trips
}

func withoutZeros(trips []float64) []float64 {
	return slices.DeleteFunc(slices.Clone(trips), func(ms float64) bool { return ms == 0 })
}

// isStatisticOf reports whether a rounded value is the sum of the trips or, as any average is, within their range.
func isStatisticOf(value float64, trips []float64, isSum bool) bool {
	const rounding = 0.5
	if isSum {
		total := sum(trips)
		return math.Abs(value-total) <= rounding+total/100
	}
	return len(trips) > 0 && slices.Min(trips)-rounding <= value && value <= slices.Max(trips)+rounding
}

// skipTotalRows removes the totals from a workload, which would count its operations twice.
func skipTotalRows(s *sheet.Sheet, trips *Trips) {
	s.Rows = slices.DeleteFunc(s.Rows, func(row sheet.Row) bool {
		label := totalLabelOf(row, trips)
		if label != "" {
			s.Warnf(row, "the row %q is skipped: it sums up other rows", label)
		}
		return label != ""
	})
}

// skipWorkloadNotes removes the rows of a workload that have no count, no operation and no known location.
func skipWorkloadNotes(s *sheet.Sheet, trips *Trips) {
	s.Rows = slices.DeleteFunc(s.Rows, func(row sheet.Row) bool {
		countsNothing := row.Cells[countColumn] == "" && row.Cells[operationColumn] == ""
		isNote := countsNothing && !trips.knows(row.Cells[locationColumn])
		if isNote {
			s.Warnf(row, "the row %q is skipped: it has no operation and no count", row.First())
		}
		return isNote
	})
}

// totalLabelOf returns the cell that marks a row of a workload as a total, or "" if there is none.
func totalLabelOf(row sheet.Row, trips *Trips) string {
	location := row.Cells[locationColumn]
	operation := row.Cells[operationColumn]
	switch {
	case isSubtotal(operation):
		return operation
	case trips.knows(location):
		return ""
	case isTotal(location), isSubtotal(location) && operation == "":
		return location
	case location != "":
		return ""
	}
	cells := slices.Concat(row.Cells, row.Others)
	if i := slices.IndexFunc(cells, isSubtotal); i >= 0 {
		return cells[i]
	}
	return ""
}

// ignoredColumns returns a warning for each column of a list that was not asked for.
func ignoredColumns(s *sheet.Sheet) []string {
	for _, column := range s.Ignored {
		s.Warnf(s.Header, "the column %q is ignored", column)
	}
	return s.Warnings
}
