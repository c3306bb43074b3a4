package harness

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/internal/chart"
)

// Report is the cases of a run.
type Report []Case

// Case is how each target fared with one workload and one fault.
type Case struct {
	Cluster  string    `json:"cluster"`
	Load     string    `json:"load"`
	Workload string    `json:"workload"`
	Fault    string    `json:"fault"`
	Outcomes []Outcome `json:"-"`
}

// Outcome is a target's figures over all rounds together, and in each.
type Outcome struct {
	Target string `json:"target"`
	Figures
	Rounds     []Figures `json:"rounds"`
	FirstError string    `json:"first_error,omitempty"`
	Warning    string    `json:"warning,omitempty"`

	total *load.Result
}

// Figures describe a stretch of load. What does not apply is NaN, and a latency that falls among the
// failed requests is infinite; JSON has null for both.
type Figures struct {
	Requests  int    `json:"requests"`
	Errors    int    `json:"errors"`
	PerSecond Number `json:"per_s"`
	P50       Number `json:"p50_ms"`
	P90       Number `json:"p90_ms"`
	P99       Number `json:"p99_ms"`
	P999      Number `json:"p999_ms"`
	Max       Number `json:"max_ms"`
	// ExtraReads is how many more reads reached the nodes than the clients sent.
	ExtraReads Number `json:"extra_reads_percent"`
	// These are of the proxies that the bench started. A CPU share of 100 is one core.
	CPUPerRequest Number `json:"cpu_us_per_request"`
	CPUShare      Number `json:"cpu_percent"`
	Resident      Number `json:"resident_mb"`
}

// Number is a figure that may be missing.
type Number float64

var missing = Number(math.NaN())

func (n Number) isFinite() bool { return !math.IsNaN(float64(n)) && !math.IsInf(float64(n), 0) }

// MarshalJSON implements [json.Marshaler].
func (n Number) MarshalJSON() ([]byte, error) {
	if !n.isFinite() {
		return []byte("null"), nil
	}
	return json.Marshal(math.Round(float64(n)*1e3) / 1e3)
}

func format(n Number) string {
	switch {
	case n.isFinite():
		return chart.Figure(float64(n))
	case n > 0:
		return "failed"
	default:
		return ""
	}
}

func latency(r *load.Result, percentile float64) Number {
	switch d := r.Percentile(percentile); {
	case r.Count() == 0:
		return missing
	case d >= load.Failed:
		return Number(math.Inf(1))
	default:
		return Number(d.Seconds() * 1e3)
	}
}

func ratio(a, b float64) Number {
	if a == 0 || b == 0 {
		return missing
	}
	return Number(a / b)
}

func (t turn) figures() Figures {
	failed, _ := t.Failures()
	return Figures{
		Requests: t.Count(), Errors: failed, PerSecond: Number(t.PerSecond()),
		P50: latency(t.Result, 50), P90: latency(t.Result, 90), P99: latency(t.Result, 99), P999: latency(t.Result, 99.9), Max: latency(t.Result, 100),
		ExtraReads:    100 * (ratio(float64(t.arrived), float64(t.sent)) - 1),
		CPUPerRequest: ratio(t.proxyCPU.Seconds()*1e6, float64(t.Count())),
		CPUShare:      100 * ratio(t.proxyCPU.Seconds(), t.Elapsed().Seconds()),
		Resident:      ratio(float64(t.resident), 1e6),
	}
}

func summarize(target string, turns []turn) Outcome {
	o, sum := Outcome{Target: target}, turn{Result: load.NewResult()}
	for _, t := range turns {
		o.Rounds = append(o.Rounds, t.figures())
		sum.Merge(t.Result)
		sum.proxyCPU, sum.ownCPU, sum.resident = sum.proxyCPU+t.proxyCPU, sum.ownCPU+t.ownCPU, max(sum.resident, t.resident)
		sum.sent, sum.arrived, sum.stolen = sum.sent+t.sent, sum.arrived+t.arrived, sum.stolen+t.stolen
	}
	o.Figures, o.Warning, o.total = sum.figures(), sum.bottleneck(runtime.GOMAXPROCS(0)), sum.Result
	if _, err := sum.Failures(); err != nil {
		o.FirstError = err.Error()
	}
	return o
}

// bottleneck says in what way the figures are the machine's or the generator's and not the target's, if they are.
func (t turn) bottleneck(cores int) string {
	if share := t.stolen.Seconds() / t.Elapsed().Seconds() / float64(cores); share > 0.05 {
		return fmt.Sprintf("the host took %.0f%% of this virtual machine's CPU time away, which adds to every latency; try again later", 100*share)
	}
	if lag := t.Lag(99); lag > 2*time.Millisecond && lag > t.Percentile(99)/2 {
		return fmt.Sprintf("the generator fell behind: 1%% of requests started over %v late; lower --rate, or give it more CPU", lag.Round(100*time.Microsecond))
	}
	if share := t.ownCPU.Seconds() / t.Elapsed().Seconds() / float64(cores); share > 0.5 {
		return fmt.Sprintf("the generator used %.0f%% of this machine's CPU, and may be what limits the rate", 100*share)
	}
	return ""
}

// WriteJSON prints a line for each target of each case.
func (r Report) WriteJSON(out io.Writer) error {
	for _, c := range r {
		for _, o := range c.Outcomes {
			line := struct {
				Case
				Outcome
			}{c, o}
			if err := json.NewEncoder(out).Encode(line); err != nil {
				return err
			}
		}
	}
	return nil
}

var columns = []struct {
	title  string
	figure func(Figures) Number
}{
	{"per s", func(f Figures) Number { return f.PerSecond }},
	{"p50 ms", func(f Figures) Number { return f.P50 }},
	{"p90 ms", func(f Figures) Number { return f.P90 }},
	{"p99 ms", func(f Figures) Number { return f.P99 }},
	{"p99.9 ms", func(f Figures) Number { return f.P999 }},
	{"extra reads %", func(f Figures) Number { return f.ExtraReads }},
	{"CPU µs", func(f Figures) Number { return f.CPUPerRequest }},
	{"CPU %", func(f Figures) Number { return f.CPUShare }},
	{"MB", func(f Figures) Number { return f.Resident }},
}

func (c Case) title() string { return fmt.Sprintf("%s, %s, fault: %s", c.Workload, c.Load, c.Fault) }

// WriteTable prints a table for each case. Below a target's figures are the least and the most of its rounds.
func (r Report) WriteTable(out io.Writer) error {
	for _, c := range r {
		fmt.Fprintf(out, "\n%s\nOn %s\n\n", c.title(), c.Cluster)
		table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
		header := []string{"target", "errors"}
		for _, column := range columns {
			header = append(header, column.title)
		}
		fmt.Fprintln(table, strings.Join(header, "\t"))
		for _, o := range c.Outcomes {
			o.writeRows(table)
		}
		if err := table.Flush(); err != nil {
			return err
		}
		for _, o := range c.Outcomes {
			if o.FirstError != "" {
				fmt.Fprintf(out, "%s: the first error was %q\n", o.Target, o.FirstError)
			}
			if o.Warning != "" {
				fmt.Fprintf(out, "%s: warning: %s\n", o.Target, o.Warning)
			}
		}
	}
	return nil
}

func (o Outcome) writeRows(table io.Writer) {
	whole, spread := []string{o.Target, strconv.Itoa(o.Errors)}, []string{"  by round", ""}
	for _, column := range columns {
		var rounds []Number
		for _, round := range o.Rounds {
			rounds = append(rounds, column.figure(round))
		}
		whole = append(whole, format(column.figure(o.Figures)))
		spread = append(spread, strings.Join(slices.Compact([]string{format(slices.Min(rounds)), format(slices.Max(rounds))}), "–"))
	}
	if fmt.Fprintln(table, strings.Join(whole, "\t")); len(o.Rounds) > 1 {
		fmt.Fprintln(table, strings.Join(spread, "\t"))
	}
}
