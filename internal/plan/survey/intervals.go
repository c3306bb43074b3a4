package survey

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/manx-proxy/manx/internal/plan/sheet"
)

// timeLayouts leave out 01/02/2026, which is a different day in different countries.
var timeLayouts = []string{
	time.RFC3339,
	"2006-01-02T15:04:05",
	"2006-01-02T15:04",
	time.DateTime,
	"2006-01-02 15:04",
	time.DateOnly,
	"2006/1/2 15:04:05",
	"2006/1/2 15:04",
	"2006/1/2",
	"2 Jan 2006",
}

// parseIntervals numbers the interval of each row.
func parseIntervals(s *sheet.Sheet, period time.Duration) ([]float64, error) {
	intervals := make([]float64, len(s.Rows))
	if sheet.IsEmpty(s.Column(intervalColumn)) {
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
			const advice = "number them all 1, 2, 3 from the oldest, or give each a time such as 2026-01-31T14:00"
			return nil, s.Errorf(row, "the interval is %q; %s", row.Cells[intervalColumn], advice)
		}
	}
	if areTimes {
		return intervals, numberTimes(s, intervals, period.Seconds())
	}
	return intervals, nil
}

// numberTimes turns times into numbers of intervals, in place. Without a period it takes the smallest gap
// for one, unless that gap looks like jitter: all but the last few rows would then count for nothing.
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
