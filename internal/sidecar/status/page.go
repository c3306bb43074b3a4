package status

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"strings"
	"sync"

	"github.com/manx-proxy/manx/internal/support/chart"
)

//go:embed page.html
var pageSource string

// page is parsed when it is first wanted, which for most sidecars is never.
var page = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("").Funcs(template.FuncMap{"figure": chart.Figure}).Parse(pageSource))
})

// WritePage draws the status as HTML, with no script. A live page reloads itself.
func (s Status) WritePage(out io.Writer, isLive bool) error {
	type row struct {
		Replica
		Percent                   float64
		Shares, Latencies, Scores string
	}
	view := struct {
		Status
		IsLive                                         bool
		RequestLine, FaultLine, HedgeLine, BacklogLine string
		Rows                                           []row
	}{Status: s, IsLive: isLive}
	view.RequestLine = sparklines(func(m Moment) float64 { return m.Requests }, s.History)[0]
	view.FaultLine = sparklines(func(m Moment) float64 { return m.Faults }, s.History)[0]
	view.HedgeLine = sparklines(func(m Moment) float64 { return m.Hedges }, s.History)[0]
	view.BacklogLine = sparklines(func(m Moment) float64 { return float64(m.Backlog) }, s.History)[0]

	histories := make([][]Point, len(s.Replicas))
	for i, r := range s.Replicas {
		histories[i] = r.History
	}
	shares := sparklines(func(p Point) float64 { return p.Share }, histories...)
	latencies := sparklines(func(p Point) float64 { return p.LatencyMs }, histories...)
	scores := sparklines(func(p Point) float64 { return math.Log1p(p.ScoreMs) }, histories...) // a cube would flatten all but its peak
	for i, r := range s.Replicas {
		view.Rows = append(view.Rows, row{r, 100 * r.Share, shares[i], latencies[i], scores[i]})
	}
	return page().Execute(out, view)
}

// sparklines returns the points of a polyline for each history, all on one scale, and ending now.
func sparklines[T any](value func(T) float64, histories ...[]T) []string {
	const height = 30
	top := 1e-9
	longest := 30
	for _, history := range histories {
		for _, sample := range history {
			top = max(top, value(sample))
			longest = max(longest, len(history))
		}
	}
	lines := make([]string, len(histories))
	for i, history := range histories {
		var points strings.Builder
		for j, sample := range history {
			fmt.Fprintf(&points, "%.1f,%.1f ", float64(kept*(longest-len(history)+j+1))/float64(longest), height*(1-value(sample)/top))
		}
		lines[i] = points.String()
	}
	return lines
}
