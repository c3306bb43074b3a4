package plan

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/manx-proxy/manx/internal/support/chart"
	"github.com/manx-proxy/manx/placement"
)

//nolint:lll // a help text cannot be wrapped
type leaderCommand struct {
	SetUp
	Percentile *float64 `placeholder:"P" help:"Minimise this percentile, such as 99, and not the mean."`
	RTTSamples string   `name:"rtt-samples" placeholder:"FILE" help:"CSV of from, to and ms: measured round trips, for --percentile."`
}

func checkPercentile(p float64) error {
	if !(1 <= p && p <= 100) {
		return errors.New("--percentile must be from 1 to 100, such as 99.9")
	}
	return nil
}

func (c *leaderCommand) Validate() error {
	if c.Percentile == nil && c.RTTSamples != "" {
		return errors.New("--rtt-samples needs --percentile")
	}
	return checkPercentile(valueOr(c.Percentile, 100))
}

// valueOr returns the value of an optional flag, or the fallback if it was not given.
func valueOr[T any](flag *T, fallback T) T {
	if flag == nil {
		return fallback
	}
	return *flag
}

func (c *leaderCommand) advise(_ context.Context, s *subject) (advice, error) {
	g, leader, err := c.resolve(s)
	if err != nil {
		return nil, err
	}
	if len(g.Voters) == 0 {
		return nil, flagErrorf("name the voters with --voters")
	}
	scored, err := placement.Leaders(g, s.workload, s.trips.Matrix.RTT)
	if err != nil {
		return nil, err
	}
	ranked := layoutsOf(scored)
	if c.Percentile != nil {
		for i, l := range scored {
			tail := placement.Tail(l, g.Store, *c.Percentile, s.workload, s.trips.Matrix.RTT, s.trips.Samples)
			ranked[i].PercentileMs = &tail
		}
	}
	slices.SortStableFunc(ranked, func(a, b layout) int { return cmp.Compare(a.goal(), b.goal()) })
	a := newLayoutAdvice(s, leaderTier, ranked, current(ranked, leader))
	a.Percentile = valueOr(c.Percentile, 0)
	return a, nil
}

// Voting is the flags of the tiers that choose voters.
type Voting struct {
	SetUp
	NumVoters *int `placeholder:"N" help:"How many voters to choose. By default as many as now, or else 3."`
	Domains
}

// resolve returns today's group, the rules for choosing voters and, if today's voters are known, their score.
func (v *Voting) resolve(s *subject) (g placement.Group, e placement.Election, today *layout, err error) {
	g, leader, err := v.SetUp.resolve(s)
	if err != nil {
		return g, e, nil, err
	}
	const defaultVoters = 3
	e.Voters = valueOr(v.NumVoters, cmp.Or(len(distinct(g.Voters)), defaultVoters))
	e.Domains, err = v.Domains.resolve(s)
	if err != nil {
		return g, e, nil, err
	}
	all := slices.Concat(e.Domains...)
	for i, location := range all {
		if slices.Contains(all[:i], location) {
			const problem = "--failure-domain: %s is in two, and a voter can have only one; merge them"
			return g, e, nil, flagErrorf(problem, location)
		}
	}
	byLeader, err := placement.Leaders(g, s.workload, s.trips.Matrix.RTT)
	return g, e, current(layoutsOf(byLeader), leader), err
}

type rolesCommand struct{ Voting }

func (c *rolesCommand) advise(_ context.Context, s *subject) (advice, error) {
	g, e, today, err := c.resolve(s)
	if err != nil {
		return nil, err
	}
	if len(g.Replicas) == 0 {
		return nil, flagErrorf("name the replicas with --replicas")
	}
	ranked, err := placement.Roles(g, e, s.workload, s.trips.Matrix.RTT)
	if err != nil {
		return nil, err
	}
	return newLayoutAdvice(s, rolesTier, layoutsOf(ranked), today), nil
}

//nolint:lll // a help text cannot be wrapped
type replicasCommand struct {
	Voting
	Choice
	NumReplicas *int   `placeholder:"N" help:"How many replicas to choose. By default as many as now, or else as many as voters."`
	MaxReplicas int    `default:"10" placeholder:"N" help:"Show the latency for each number of replicas up to this."`
	Plot        string `placeholder:"FILE" help:"Also draw that into this SVG file."`

	charts []chart.Chart
}

func (c *replicasCommand) advise(_ context.Context, s *subject) (advice, error) {
	g, e, today, err := c.Voting.resolve(s)
	if err != nil {
		return nil, err
	}
	wanted := valueOr(c.NumReplicas, max(len(g.Replicas), e.Voters))
	g.Replicas, err = c.Choice.resolve(s, true)
	if err != nil {
		return nil, err
	}
	if wanted < e.Voters {
		return nil, flagErrorf("%d replicas cannot hold %d voters; set --num-voters too", wanted, e.Voters)
	}
	most := max(wanted, min(c.MaxReplicas, len(g.Replicas)))
	bySize, err := placement.Replicas(g, e, most, s.workload, s.trips.Matrix.RTT)
	if err != nil {
		return nil, err
	}
	a := newLayoutAdvice(s, replicasTier, layoutsOf(bySize[wanted-e.Voters]), today)
	for _, ranked := range bySize {
		a.ByCount = append(a.ByCount, layoutsOf(ranked)[0])
	}
	c.charts = append(c.charts, latencyChart(s.name, e.Voters, bySize))
	return a, nil
}

// latencyChart draws the best latency for each number of replicas.
func latencyChart(database string, voters int, bySize [][]placement.Layout) chart.Chart {
	var ticks []chart.Tick
	var points []chart.Point
	for _, ranked := range bySize {
		n := len(ranked[0].Replicas)
		ticks = append(ticks, chart.Tick{At: float64(n), Label: fmt.Sprint(n)})
		points = append(points, chart.Point{X: float64(n), Y: ranked[0].Mean})
	}
	return chart.Chart{
		Title:    database,
		Subtitle: fmt.Sprintf("Predicted latency with %d voters", voters),
		XLabel:   "replicas",
		YLabel:   "mean latency in ms",
		XTicks:   ticks,
		Lines:    []chart.Line{{Points: points}},
	}
}

func (c *replicasCommand) writePlot() error {
	if c.Plot == "" || len(c.charts) == 0 {
		return nil
	}
	var svg bytes.Buffer
	if err := cmp.Or(chart.WriteSVG(&svg, c.charts...), os.WriteFile(c.Plot, svg.Bytes(), 0o666)); err != nil {
		return fmt.Errorf("--plot: %w", err)
	}
	return nil
}
