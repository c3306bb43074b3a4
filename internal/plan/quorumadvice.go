package plan

import (
	"fmt"
	"io"

	"github.com/manx-proxy/manx/placement"
)

// quorums is a set-up. Its latencies are null if a failure leaves it without a quorum.
type quorums struct {
	Replicas     []string `json:"replicas"`
	ReadQuorum   int      `json:"read_quorum"`
	WriteQuorum  int      `json:"write_quorum"`
	LatencyMs    *float64 `json:"latency_ms"`
	ReadMs       *float64 `json:"read_ms"`
	WriteMs      *float64 `json:"write_ms"`
	NormalMs     *float64 `json:"normal_ms,omitempty"`
	SharePercent *float64 `json:"share_percent,omitempty"`
	Cost         *float64 `json:"cost,omitempty"`
}

type quorumAdvice struct {
	Database   string          `json:"database"`
	Model      placement.Model `json:"model"`
	Percentile float64         `json:"percentile"`
	quorums
	// Objective is what was optimised, and no set-up's is better than the Bound.
	Objective   float64   `json:"objective"`
	Bound       float64   `json:"bound"`
	Proved      bool      `json:"proved"`
	Current     *quorums  `json:"current,omitempty"`
	GainPercent *float64  `json:"gain_percent,omitempty"`
	RunnersUp   []quorums `json:"runners_up"`
	// objectiveFormat puts an objective into words.
	objectiveFormat string
}

// maximisesShare reports whether the problem asks for the largest share of requests within a bound.
func maximisesShare(p placement.QuorumProblem) bool { return p.Bound > 0 && p.Model != placement.Cost }

// describe returns a set-up with the figures that matter to the problem.
func describe(p placement.QuorumProblem, q placement.Quorums) quorums {
	d := quorums{
		Replicas:    q.Replicas,
		ReadQuorum:  q.R,
		WriteQuorum: q.W,
		LatencyMs:   finite(max(q.Read, q.Write)),
		ReadMs:      finite(q.Read),
		WriteMs:     finite(q.Write),
	}
	if p.Model == placement.Contingency {
		d.NormalMs = finite(q.Normal)
	}
	if p.Model == placement.Cost {
		d.Cost = &q.Cost
	}
	if maximisesShare(p) {
		d.SharePercent = finite(100 * q.Share)
	}
	return d
}

func newQuorumAdvice(
	database string, p placement.QuorumProblem, plan placement.QuorumPlan, today *placement.Quorums,
) *quorumAdvice {
	best := plan.Best[0]
	a := &quorumAdvice{
		Database:        database,
		Model:           p.Model,
		Percentile:      p.Percentile,
		quorums:         describe(p, best),
		RunnersUp:       []quorums{},
		Objective:       best.Objective,
		Bound:           plan.Floor,
		Proved:          plan.IsProved(),
		objectiveFormat: fmt.Sprintf("%%.1f ms at p%v", p.Percentile),
	}
	for _, q := range plan.Best[1:] {
		a.RunnersUp = append(a.RunnersUp, describe(p, q))
	}
	if today != nil {
		a.Current = new(describe(p, *today))
		a.GainPercent = gain(today.Objective, best.Objective)
	}
	switch {
	case p.Model == placement.Cost:
		a.objectiveFormat = "a cost of %.4g"
	case maximisesShare(p):
		a.Objective = rounded(100 * (1 - a.Objective))
		a.Bound = rounded(100 * (1 - a.Bound))
		a.objectiveFormat = fmt.Sprintf("%%.1f%%%% of requests within %v ms", p.Bound)
		if today != nil {
			a.GainPercent = finite(100 * (best.Share - today.Share))
		}
	case p.ReadWeight != 1 || p.WriteWeight != 1 || p.NormalWeight > 0:
		a.objectiveFormat = "a weighted " + a.objectiveFormat
	case p.Model == placement.Contingency:
		a.objectiveFormat += " under the worst failure"
	}
	return a
}

func (a *quorumAdvice) print(out io.Writer) {
	objective := fmt.Sprintf(a.objectiveFormat, a.Objective)
	fmt.Fprintf(out, "%s: N = %d, R = %d and W = %d, for %s%s.\n",
		a.Database, len(a.Replicas), a.ReadQuorum, a.WriteQuorum, objective, comparison(a.GainPercent))
	if a.Proved {
		fmt.Fprint(out, "This is proved optimal.\n\n")
	} else {
		bound := fmt.Sprintf(a.objectiveFormat, a.Bound)
		fmt.Fprintf(out, "This is NOT proved optimal: the search was stopped. No set-up does better than %s.\n\n",
			bound)
	}
	titles := []string{""}
	for _, f := range a.figures(a.quorums) {
		titles = append(titles, f.title)
	}
	printRow(out, append(titles, "R", "W", "replicas"))
	a.printSetUp(out, "best", a.quorums)
	for _, q := range a.RunnersUp {
		a.printSetUp(out, "runner-up", q)
	}
	if a.Current != nil {
		a.printSetUp(out, "current", *a.Current)
	}
}

// figure is a cell of the table. Its value is nil if a failure leaves no quorum.
type figure struct {
	title, format string
	value         *float64
}

// figures returns those of a set-up, for the columns in which the best one has a value.
func (a *quorumAdvice) figures(q quorums) []figure {
	figures := []figure{{"read ms", "%.1f", q.ReadMs}, {"write ms", "%.1f", q.WriteMs}}
	if a.NormalMs != nil {
		figures = append(figures, figure{"normal ms", "%.1f", q.NormalMs})
	}
	if a.SharePercent != nil {
		figures = append(figures, figure{"within bound", "%.1f%%", q.SharePercent})
	}
	if a.Cost != nil {
		figures = append(figures, figure{"cost", "%.4g", q.Cost})
	}
	return figures
}

func (a *quorumAdvice) printSetUp(out io.Writer, label string, q quorums) {
	cells := []string{label}
	for _, f := range a.figures(q) {
		if f.value == nil {
			cells = append(cells, "no quorum")
		} else {
			cells = append(cells, fmt.Sprintf(f.format, *f.value))
		}
	}
	printRow(out, append(cells, fmt.Sprint(q.ReadQuorum), fmt.Sprint(q.WriteQuorum), list(q.Replicas)))
}
