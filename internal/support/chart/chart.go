// Package chart draws line charts as SVG. It is written by hand because "manx plan" draws one, and
// the sidecar's binary must not carry a plotting library and its fonts.
package chart

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"math"
	"strconv"
)

// Chart is lines over shared axes.
type Chart struct {
	Title, Subtitle, XLabel, YLabel string
	// XTicks also widen the axis to hold them.
	XTicks []Tick
	// LogY makes the vertical axis logarithmic. Otherwise it starts at zero.
	LogY  bool
	Lines []Line
}

// Tick is a labelled place on an axis.
type Tick struct {
	At    float64
	Label string
}

// Line is a named series.
type Line struct {
	Name   string
	Points []Point
}

// Point is a finite place. On a logarithmic axis it must be positive.
type Point struct{ X, Y float64 }

// The size of one chart, and the edges of its plotting area.
const (
	width  = 640
	height = 400

	left   = 60
	right  = 620
	top    = 56
	bottom = 352

	maxColumns = 3
)

// colours are Okabe and Ito's, which stay apart for colour-blind readers.
var colours = []string{"#d55e00", "#e69f00", "#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#000000"}

// WriteSVG draws the charts in a grid.
func WriteSVG(out io.Writer, charts ...Chart) error {
	var svg bytes.Buffer
	columns := max(1, min(len(charts), maxColumns))
	rows := (len(charts) + columns - 1) / columns
	const opening = `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" ` +
		`font-family="sans-serif" font-size="12">` + "\n"
	fmt.Fprintf(&svg, opening, columns*width, rows*height)
	svg.WriteString(`<rect width="100%" height="100%" fill="white"/>` + "\n")
	for i, c := range charts {
		fmt.Fprintf(&svg, `<g transform="translate(%d %d)">`+"\n", i%columns*width, i/columns*height)
		c.draw(&svg)
		svg.WriteString("</g>\n")
	}
	svg.WriteString("</svg>\n")
	_, err := svg.WriteTo(out)
	return err
}

func text(svg io.Writer, x, y float64, attributes, content string) {
	fmt.Fprintf(svg, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(content))
}

func (c Chart) draw(svg io.Writer) {
	const centred = `text-anchor="middle"`
	x, y, yTicks := c.axes()
	text(svg, left, 22, `font-size="15" font-weight="bold"`, c.Title)
	text(svg, left, 40, `fill="#555"`, c.Subtitle)
	text(svg, (left+right)/2, height-10, centred, c.XLabel)
	text(svg, -(top+bottom)/2, 16, centred+` transform="rotate(-90)"`, c.YLabel)
	for _, tick := range c.XTicks {
		fmt.Fprintf(svg, `<path d="M%.1f %dV%d" stroke="#ddd"/>`, x.place(tick.At), top, bottom)
		text(svg, x.place(tick.At), bottom+18, centred, tick.Label)
	}
	for _, at := range yTicks {
		fmt.Fprintf(svg, `<path d="M%d %.1fH%d" stroke="#ddd"/>`, left, y.place(at), right)
		text(svg, left-6, y.place(at)+4, `text-anchor="end"`, strconv.FormatFloat(at, 'g', 6, 64))
	}
	for i, line := range c.Lines {
		colour := colours[i%len(colours)]
		fmt.Fprintf(svg, `<polyline fill="none" stroke="%s" stroke-width="2.5" points="`, colour)
		for _, p := range line.Points {
			fmt.Fprintf(svg, "%.1f,%.1f ", x.place(p.X), y.place(p.Y))
		}
		fmt.Fprintln(svg, `"/>`)
		text(svg, left+10, float64(top+18+17*i), `font-weight="bold" fill="`+colour+`"`, line.Name)
	}
}

// axis maps the values from least to most onto the pixels from start to end.
type axis struct {
	least, most, start, end float64
	isLog                   bool
}

func (a *axis) include(v float64) {
	a.least = min(a.least, v)
	a.most = max(a.most, v)
}

func (a *axis) place(v float64) float64 {
	share := (v - a.least) / (a.most - a.least)
	if a.isLog {
		share = math.Log(v/a.least) / math.Log(a.most/a.least)
	}
	if a.most == a.least {
		share = 0.5
	}
	return a.start + share*(a.end-a.start)
}

func (c Chart) axes() (x, y axis, yTicks []float64) {
	x = axis{least: math.Inf(1), most: math.Inf(-1), start: left, end: right}
	y = axis{least: 1, most: 1, start: bottom, end: top, isLog: c.LogY}
	for _, tick := range c.XTicks {
		x.include(tick.At)
	}
	for _, line := range c.Lines {
		for _, p := range line.Points {
			x.include(p.X)
			y.include(p.Y)
		}
	}
	yTicks = y.ticks()
	y.least = yTicks[0]
	y.most = yTicks[len(yTicks)-1]
	return x, y, yTicks
}

// ticks returns round values that span the axis: powers of ten, or even steps from zero.
func (a *axis) ticks() (ticks []float64) {
	if a.isLog {
		for power := math.Floor(math.Log10(a.least)); power < math.Log10(a.most)+1; power++ {
			ticks = append(ticks, math.Pow(10, power))
		}
		return ticks
	}
	step := math.Pow(10, math.Floor(math.Log10(a.most/4)))
	if a.most/step > 12 {
		step *= 5
	}
	for i := 0.0; i < a.most/step+1; i++ {
		ticks = append(ticks, i*step)
	}
	return ticks
}

// Figure writes a number with about three digits.
func Figure(n float64) string {
	size := math.Abs(n)
	switch {
	case size >= 100 || size == 0:
		return fmt.Sprintf("%.0f", n)
	case size >= 10:
		return fmt.Sprintf("%.1f", n)
	default:
		return fmt.Sprintf("%.2f", n)
	}
}
