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
	return checkPercentile(*cmp.Or(c.Percentile, new(100.0)))
}

func (c *leaderCommand) advise(_ context.Context, s *subject) (advice, error) {
	g, leader, err := c.resolve(s)
	if err == nil && len(g.Voters) == 0 {
		err = flagErrorf("name the voters with --voters")
	}
	if err != nil {
		return nil, err
	}
	scored, err := placement.Leaders(g, s.workload, s.trips.Matrix.RTT)
	if err != nil {
		return nil, err
	}
	ranked := layoutsOf(scored)
	for i := 0; i < len(scored) && c.Percentile != nil; i++ {
		ranked[i].PercentileMs = new(placement.Tail(scored[i], g.Store, *c.Percentile, s.workload, s.trips.Matrix.RTT, s.trips.Samples))
	}
	slices.SortStableFunc(ranked, func(a, b layout) int { return cmp.Compare(a.goal(), b.goal()) })
	a := newLayoutAdvice(s, 1, ranked, current(ranked, leader))
	a.Percentile = *cmp.Or(c.Percentile, new(0.0))
	return a, nil
}

// Voting is the flags of the tiers that choose voters.
type Voting struct {
	SetUp
	NumVoters *int `placeholder:"N" help:"How many voters to choose. By default as many as now, or else 3."`
	Domains
}

// resolve also scores today's set-up, if its voters are known.
func (v *Voting) resolve(s *subject) (g placement.Group, e placement.Election, today *layout, err error) {
	g, leader, err := v.SetUp.resolve(s)
	if err != nil {
		return g, e, nil, err
	}
	e.Voters = *cmp.Or(v.NumVoters, new(cmp.Or(len(distinct(g.Voters)), 3)))
	e.Domains, err = v.Domains.resolve(s)
	if err != nil {
		return g, e, nil, err
	}
	all := slices.Concat(e.Domains...)
	for i, location := range all {
		if slices.Contains(all[:i], location) {
			return g, e, nil, flagErrorf("--failure-domain: %s is in two, and a voter can have only one; merge them", location)
		}
	}
	byLeader, err := placement.Leaders(g, s.workload, s.trips.Matrix.RTT)
	return g, e, current(layoutsOf(byLeader), leader), err
}

type rolesCommand struct{ Voting }

func (c *rolesCommand) advise(_ context.Context, s *subject) (advice, error) {
	g, e, today, err := c.resolve(s)
	if err == nil && len(g.Replicas) == 0 {
		err = flagErrorf("name the replicas with --replicas")
	}
	if err != nil {
		return nil, err
	}
	ranked, err := placement.Roles(g, e, s.workload, s.trips.Matrix.RTT)
	if err != nil {
		return nil, err
	}
	return newLayoutAdvice(s, 2, layoutsOf(ranked), today), nil
}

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
	wanted := *cmp.Or(c.NumReplicas, new(max(len(g.Replicas), e.Voters)))
	g.Replicas, err = c.Choice.resolve(s, true)
	if err != nil {
		return nil, err
	}
	if wanted < e.Voters {
		return nil, flagErrorf("%d replicas cannot hold %d voters; set --num-voters too", wanted, e.Voters)
	}
	bySize, err := placement.Replicas(g, e, max(wanted, min(c.MaxReplicas, len(g.Replicas))), s.workload, s.trips.Matrix.RTT)
	if err != nil {
		return nil, err
	}
	a := newLayoutAdvice(s, 3, layoutsOf(bySize[wanted-e.Voters]), today)
	drawn := chart.Chart{
		Title: s.name, Subtitle: fmt.Sprintf("Predicted latency with %d voters", e.Voters),
		XLabel: "replicas", YLabel: "mean latency in ms", Lines: make([]chart.Line, 1),
	}
	for _, ranked := range bySize {
		n := len(ranked[0].Replicas)
		a.ByCount = append(a.ByCount, layoutsOf(ranked)[0])
		drawn.XTicks = append(drawn.XTicks, chart.Tick{At: float64(n), Label: fmt.Sprint(n)})
		drawn.Lines[0].Points = append(drawn.Lines[0].Points, chart.Point{X: float64(n), Y: ranked[0].Mean})
	}
	c.charts = append(c.charts, drawn)
	return a, nil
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
