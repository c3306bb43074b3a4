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
	// Intervals is for how many it stands, by the same weights.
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
// The period is the length of an interval, or 0 if that is not known.
func ParseWorkload(name string, content []byte, trips *Trips, period time.Duration, warn func(string)) ([]Database, error) {
	s, err := sheet.ParseColumns(name, content, []string{"location", "operation", "count"}, "database", "interval")
	if err != nil {
		return nil, err
	}
	for _, column := range s.Ignored {
		warn(s.Errorf(s.Header, "the column %q is ignored; only database and interval can tell rows apart", column).Error())
	}
	intervals, err := parseIntervals(s, period)
	if err != nil {
		return nil, err
	}
	rowsOf := map[string][]int{}
	for i, row := range s.Rows {
		key := sheet.Key(row.Cells[databaseColumn])
		rowsOf[key] = append(rowsOf[key], i)
		if key == "" && len(rowsOf) > 1 || key != "" && rowsOf[""] != nil {
			return nil, s.Errorf(s.Rows[rowsOf[""][0]], "the database is blank, although other rows name one")
		}
	}
	var databases []Database
	counts := s.Numbers(sheet.Quantity{Most: 1e18, IsWhole: true}, countColumn, countColumn+1)
	for _, key := range slices.Sorted(maps.Keys(rowsOf)) {
		rows := rowsOf[key]
		byTime := func(a, b int) int { return cmp.Compare(intervals[a], intervals[b]) }
		first := intervals[slices.MinFunc(rows, byTime)]
		last := intervals[slices.MaxFunc(rows, byTime)]
		db := Database{cmp.Or(s.Rows[rows[0]].Cells[databaseColumn], "default"), placement.Workload{}, (1 - decayed(last-first+1)) / (1 - decayed(1))}
		for _, i := range rows {
			row := s.Rows[i]
			location, err := trips.Location(row.Cells[locationColumn])
			if err != nil {
				return nil, s.Errorf(row, "%w", err)
			}
			operation := placement.Operation(dashed.Replace(sheet.Key(row.Cells[operationColumn])))
			if !operation.IsKnown() {
				return nil, s.Errorf(row, "the operation %q is unknown; there are weak-read, bounded-read, strong-read, write and multi-write", row.Cells[operationColumn])
			}
			count, err := counts.Parse(row, countColumn, "the count")
			if err != nil {
				return nil, err
			}
			inner(db.Workload, location)[operation] += count * decayed(last-intervals[i])
		}
		databases = append(databases, db)
	}
	return databases, nil
}

// decayed is the weight that Equation 2 leaves an interval after so many more.
func decayed(age float64) float64 { return math.Pow(placement.Decay, -age) }

var timeLayouts = []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateTime, "2006-01-02 15:04", time.DateOnly}

// parseIntervals numbers the interval of each row.
func parseIntervals(s *sheet.Sheet, period time.Duration) ([]float64, error) {
	intervals := make([]float64, len(s.Rows))
	if !slices.ContainsFunc(s.Rows, func(row sheet.Row) bool { return row.Cells[intervalColumn] != "" }) {
		return intervals, nil
	}
	numbers := s.Numbers(sheet.Quantity{Most: 1e6, IsWhole: true}, intervalColumn, intervalColumn+1)
	_, areTimes := parseTime(s.Rows[0].Cells[intervalColumn])
	for i, row := range s.Rows {
		var isValid bool
		if areTimes {
			intervals[i], isValid = parseTime(row.Cells[intervalColumn])
		} else {
			n, err := numbers.Parse(row, intervalColumn, "the interval")
			intervals[i] = n
			isValid = err == nil && n == math.Trunc(n)
		}
		if !isValid {
			return nil, s.Errorf(row, "the interval is %q; number them all 1, 2, 3 from the oldest, or give each a time such as 2026-01-31T14:00", row.Cells[intervalColumn])
		}
	}
	if areTimes {
		return intervals, numberTimes(s, intervals, period.Seconds())
	}
	return intervals, nil
}

// numberTimes takes the smallest gap for a period of 0, unless that looks like jitter: all but the last
// few rows would then count for nothing.
func numberTimes(s *sheet.Sheet, seconds []float64, period float64) error {
	const mostUneven = 20
	times := slices.Compact(slices.Sorted(slices.Values(seconds)))
	least := math.Inf(1)
	most := 0.0
	for i := range times[1:] {
		least = min(least, times[i+1]-times[i])
		most = max(most, times[i+1]-times[i])
	}
	if period == 0 && most > mostUneven*least {
		return s.Errorf(s.Header, "the times are from %v to %v apart; say with --period how long an interval is",
			time.Duration(least)*time.Second, time.Duration(most)*time.Second)
	}
	for i := range seconds {
		seconds[i] = (seconds[i] - times[0]) / cmp.Or(period, least)
	}
	return nil
}

func parseTime(cell string) (seconds float64, isTime bool) {
	for _, layout := range timeLayouts {
		if t, err := time.Parse(layout, strings.ToUpper(cell)); err == nil {
			return float64(t.Unix()), true
		}
	}
	return 0, false
}

// ParsePrices reads what it costs to send a gigabyte out of each location.
func ParsePrices(name string, content []byte, trips *Trips) (map[string]float64, error) {
	s, err := sheet.ParseColumns(name, content, []string{"location", "price"})
	if err != nil {
		return nil, err
	}
	prices := map[string]float64{}
	numbers := s.Numbers(sheet.Quantity{Unit: "$", Most: 1e6}, 1, 2)
	for _, row := range s.Rows {
		location, err := trips.Location(row.Cells[0])
		if err != nil {
			return nil, s.Errorf(row, "%w", err)
		}
		if _, twice := prices[location]; twice {
			return nil, s.Errorf(row, "%s has a price already", location)
		}
		prices[location], err = numbers.Parse(row, 1, "the price")
		if err != nil {
			return nil, err
		}
	}
	return prices, nil
}
