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

func newQuorumAdvice(database string, p placement.QuorumProblem, plan placement.QuorumPlan, today *placement.Quorums) *quorumAdvice {
	isShare := p.Bound > 0 && p.Model != placement.Cost
	describe := func(q placement.Quorums) quorums {
		d := quorums{Replicas: q.Replicas, ReadQuorum: q.R, WriteQuorum: q.W, LatencyMs: finite(max(q.Read, q.Write)), ReadMs: finite(q.Read), WriteMs: finite(q.Write)}
		if p.Model == placement.Contingency {
			d.NormalMs = finite(q.Normal)
		}
		if p.Model == placement.Cost {
			d.Cost = &q.Cost
		} else if isShare {
			d.SharePercent = finite(100 * q.Share)
		}
		return d
	}
	best := plan.Best[0]
	a := &quorumAdvice{
		Database: database, Model: p.Model, Percentile: p.Percentile, quorums: describe(best), RunnersUp: []quorums{},
		Objective: best.Objective, Bound: plan.Floor, Proved: plan.IsProved(), objectiveFormat: fmt.Sprintf("%%.1f ms at p%v", p.Percentile),
	}
	for _, q := range plan.Best[1:] {
		a.RunnersUp = append(a.RunnersUp, describe(q))
	}
	if today != nil {
		a.Current = new(describe(*today))
		a.GainPercent = gain(today.Objective, best.Objective)
	}
	switch {
	case p.Model == placement.Cost:
		a.objectiveFormat = "a cost of %.4g"
	case isShare:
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
	fmt.Fprintf(out, "%s: N = %d, R = %d and W = %d, for %s%s.\n", a.Database, len(a.Replicas), a.ReadQuorum, a.WriteQuorum,
		fmt.Sprintf(a.objectiveFormat, a.Objective), comparison(a.GainPercent))
	if a.Proved {
		fmt.Fprint(out, "This is proved optimal.\n\n")
	} else {
		fmt.Fprintf(out, "This is NOT proved optimal: the search was stopped. No set-up does better than %s.\n\n", fmt.Sprintf(a.objectiveFormat, a.Bound))
	}
	row := func(label string, q quorums) {
		cells := []string{label}
		for _, column := range []struct {
			title, format string
			best, own     *float64
		}{
			{"read ms", "%.1f", new(0.0), q.ReadMs}, {"write ms", "%.1f", new(0.0), q.WriteMs}, {"normal ms", "%.1f", a.NormalMs, q.NormalMs},
			{"within bound", "%.1f%%", a.SharePercent, q.SharePercent}, {"cost", "%.4g", a.Cost, q.Cost},
			{"R", "%.0f", new(0.0), new(float64(q.ReadQuorum))}, {"W", "%.0f", new(0.0), new(float64(q.WriteQuorum))},
		} {
			switch {
			case column.best == nil:
			case label == "":
				cells = append(cells, column.title)
			case column.own == nil:
				cells = append(cells, "no quorum")
			default:
				cells = append(cells, fmt.Sprintf(column.format, *column.own))
			}
		}
		printRow(out, append(cells, list(q.Replicas)))
	}
	row("", quorums{Replicas: []string{"replicas"}})
	row("best", a.quorums)
	for _, q := range a.RunnersUp {
		row("runner-up", q)
	}
	if a.Current != nil {
		row("current", *a.Current)
	}
}
