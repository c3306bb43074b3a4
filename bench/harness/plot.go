package harness

import (
	"io"
	"math"

	"github.com/manx-proxy/manx/internal/support/chart"
)

// WritePlot draws latency by percentile as SVG, one chart for each case. A line ends where failures begin.
func (r Report) WritePlot(out io.Writer) error {
	var charts []chart.Chart
	for _, c := range r {
		drawn := chart.Chart{
			Title:    c.title(),
			Subtitle: c.Cluster,
			XLabel:   "percentile",
			YLabel:   "latency in ms",
			LogY:     true,
		}
		requests := 0
		for _, o := range c.Outcomes {
			drawn.Lines = append(drawn.Lines, o.line())
			requests = max(requests, o.Requests)
		}
		for i, label := range []string{"0", "90", "99", "99.9", "99.99", "99.999"} {
			if math.Pow10(i) <= float64(max(requests, 10)) {
				drawn.XTicks = append(drawn.XTicks, chart.Tick{At: float64(i), Label: label})
			}
		}
		charts = append(charts, drawn)
	}
	return chart.WriteSVG(out, charts...)
}

// line returns the latency by number of nines, so that 99.9 is at 3. It stops at the last but one request.
func (o Outcome) line() chart.Line {
	const step = 0.025
	line := chart.Line{Name: o.Target}
	for nines := step; nines < math.Log10(float64(o.Requests)); nines += step {
		if ms := latency(o.total, 100-100*math.Pow(10, -nines)); ms.isFinite() {
			line.Points = append(line.Points, chart.Point{X: nines, Y: float64(ms)})
		}
	}
	return line
}
