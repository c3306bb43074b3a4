package survey

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/manx-proxy/manx/internal/plan/sheet"
	"github.com/manx-proxy/manx/placement"
)

// Database is a workload, in which older intervals count for less.
type Database struct {
	Name     string
	Workload placement.Workload
	// Intervals is how many intervals the workload covers, with each weighted as its counts are.
	Intervals float64
}

// The columns of a workload, in the order in which they are asked for.
const (
	locationColumn = iota
	operationColumn
	countColumn
	databaseColumn
	intervalColumn
)

var dashed = strings.NewReplacer("_", "-", " ", "-", "–", "-", "‑", "-")

// ParseWorkload returns the databases of a file, sorted by name. Rows for the same thing add up.
// The period is the length of an interval, or 0 if that is not known. Each row or column that is left
// out is named to warn.
func ParseWorkload(
	name string, content []byte, trips *Trips, period time.Duration, warn func(string),
) ([]Database, error) {
	s, err := sheet.ParseColumns(name, content, []string{"location", "operation", "count"}, "database", "interval")
	if err != nil {
		return nil, err
	}
	for _, column := range s.Ignored {
		s.Warnf(s.Header, "the column %q is ignored; only database and interval can tell rows apart", column)
	}
	skipTotalRows(s, trips)
	skipWorkloadNotes(s, trips)
	for _, warning := range s.Warnings {
		warn(warning)
	}
	if len(s.Rows) == 0 {
		return nil, s.Errorf(s.Header, "only totals or notes follow the header; write a row for each count")
	}
	w := workloadSheet{Sheet: s, trips: trips}
	w.counts = s.Numbers(sheet.Quantity{Most: 1e18, IsWhole: true}, countColumn, countColumn+1)
	w.intervals, err = parseIntervals(s, period)
	if err != nil {
		return nil, err
	}
	return w.databases()
}

// workloadSheet is a workload file that is being read.
type workloadSheet struct {
	*sheet.Sheet
	trips  *Trips
	counts *sheet.Numbers
	// intervals has the number of each row's interval.
	intervals []float64
}

func (w workloadSheet) databases() (databases []Database, err error) {
	rowsOf := map[string][]int{}
	for i, row := range w.Rows {
		key := sheet.Key(row.Cells[databaseColumn])
		rowsOf[key] = append(rowsOf[key], i)
	}
	if unnamed := rowsOf[""]; unnamed != nil && len(rowsOf) > 1 {
		return nil, w.Errorf(w.Rows[unnamed[0]], "the database is blank, although other rows name one")
	}
	for _, key := range slices.Sorted(maps.Keys(rowsOf)) {
		db, err := w.database(rowsOf[key])
		if err != nil {
			return nil, err
		}
		databases = append(databases, db)
	}
	return databases, nil
}

// database adds up the rows with the given indexes.
func (w workloadSheet) database(rows []int) (Database, error) {
	byTime := func(a, b int) int { return cmp.Compare(w.intervals[a], w.intervals[b]) }
	first := w.intervals[slices.MinFunc(rows, byTime)]
	last := w.intervals[slices.MaxFunc(rows, byTime)]
	db := Database{
		Name:      cmp.Or(w.Rows[rows[0]].Cells[databaseColumn], "default"),
		Workload:  placement.Workload{},
		Intervals: (1 - decayed(last-first+1)) / (1 - decayed(1)), // a geometric series
	}
	for _, i := range rows {
		row := w.Rows[i]
		location, err := w.trips.Location(row.Cells[locationColumn])
		if err != nil {
			return db, w.Errorf(row, "%w", err)
		}
		operation := placement.Operation(dashed.Replace(sheet.Key(row.Cells[operationColumn])))
		if !operation.IsKnown() {
			const known = "weak-read, bounded-read, strong-read, write and multi-write"
			return db, w.Errorf(row, "the operation %q is unknown; there are %s", row.Cells[operationColumn], known)
		}
		count, err := w.counts.Parse(row, countColumn, "the count")
		if err != nil {
			return db, err
		}
		inner(db.Workload, location)[operation] += count * decayed(last-w.intervals[i])
	}
	return db, nil
}

// decayed returns the weight that Equation 2 gives an interval that is age intervals old.
func decayed(age float64) float64 { return math.Pow(placement.Decay, -age) }
