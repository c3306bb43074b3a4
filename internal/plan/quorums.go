package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/manx-proxy/manx/internal/plan/survey"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/placement"
)

//nolint:lll // a help text cannot be wrapped
type quorumsCommand struct {
	Model       placement.Model `default:"lat" enum:"lat,ba,n-1c,cost" help:"lat: the least latency. ba: the same, with quorums that outlast a failure. n-1c: the least under the worst failure. cost: the cheapest traffic within --bound."`
	Percentile  float64         `default:"90" help:"Of the reads, and of the writes, that the latency holds for."`
	ReadWeight  float64         `default:"1" help:"Multiplies the latency of reads before the larger of the two is taken."`
	WriteWeight float64         `default:"1" help:"The same for writes."`
	Bound       *milliseconds   `placeholder:"MS" help:"With cost, the limit on latency. With another model, find the largest share of requests that can meet it."`
	Choice
	TimeLimit time.Duration `default:"10s" help:"When to stop the search for one database, and give the best so far."`

	Domains      `group:"n-1c"`
	Redirect     bool    `group:"n-1c" help:"Clients of a failed location go by way of the nearest other."`
	NormalWeight float64 `group:"n-1c" placeholder:"SHARE" help:"Also count the latency without a failure, for this part of the objective, from 0 to below 1."`

	Prices    string      `group:"cost" placeholder:"FILE" help:"CSV of location and price, for each GB that leaves it."`
	ValueSize config.Size `group:"cost" default:"1KiB" help:"Size of a value."`

	Replicas   []string `group:"Current set-up" placeholder:"A,B" help:"The current replicas."`
	ReadQuorum int      `group:"Current set-up" placeholder:"R" help:"Their read quorum. By default, that which goes with a majority for writes."`
}

// milliseconds is a number of them, or a duration with its unit.
type milliseconds float64

// UnmarshalText implements [encoding.TextUnmarshaler].
func (ms *milliseconds) UnmarshalText(text []byte) error {
	for _, unit := range []string{"", "ms"} {
		if d, err := time.ParseDuration(string(text) + unit); err == nil {
			*ms = milliseconds(d) / 1e6
			return nil
		}
	}
	return fmt.Errorf("%q is not a time such as 150 or 150ms", text)
}

func (c *quorumsCommand) Validate() error {
	isUsable := func(x float64) bool { return 1e-6 <= x && x <= 1e6 }
	areWeightsUsable := isUsable(c.ReadWeight) && isUsable(c.WriteWeight)
	hasBound := c.Bound != nil
	isBoundUsable := !hasBound || isUsable(float64(*c.Bound))
	isCost := c.Model == placement.Cost
	hasPrices := c.Prices != ""
	isNormalWeightInRange := 0 <= c.NormalWeight && c.NormalWeight < 1
	switch {
	case !areWeightsUsable || !isBoundUsable || c.TimeLimit <= 0:
		return errors.New("--read-weight, --write-weight and --bound must be above 0 and up to a million, " +
			"and --time-limit above 0")
	case isCost != hasPrices, isCost && !hasBound:
		return errors.New("--model cost needs --prices and --bound, and no other model takes prices")
	case c.Model != placement.Contingency && (c.Redirect || c.NormalWeight != 0 || c.FailureDomain != nil):
		return errors.New("--failure-domain, --redirect and --normal-weight need --model n-1c")
	case !isNormalWeightInRange, c.NormalWeight > 0 && hasBound:
		return errors.New("--normal-weight must be from 0 to below 1, and does not go with --bound")
	}
	return checkPercentile(c.Percentile)
}

func (c *quorumsCommand) problem(s *subject) (p placement.QuorumProblem, err error) {
	p = placement.QuorumProblem{
		Model:        c.Model,
		Workload:     s.workload,
		RTT:          s.trips.Matrix.RTT,
		Percentile:   c.Percentile,
		Bound:        float64(valueOr(c.Bound, 0)),
		ReadWeight:   c.ReadWeight,
		WriteWeight:  c.WriteWeight,
		Redirect:     c.Redirect,
		NormalWeight: c.NormalWeight,
	}
	p.Domains, err = c.Domains.resolve(s)
	if err != nil {
		return p, err
	}
	p.Places, err = c.Choice.resolve(s, c.Redirect)
	if err != nil {
		return p, err
	}
	err = parseFile("prices", c.Prices, func(name string, content []byte) (err error) {
		p.Prices, err = survey.ParsePrices(name, content, s.trips, s.warn)
		for location := range p.Prices {
			p.Prices[location] *= float64(c.ValueSize) / 1e9
		}
		return err
	})
	return p, err
}

func (c *quorumsCommand) advise(ctx context.Context, s *subject) (advice, error) {
	p, err := c.problem(s)
	if err != nil {
		return nil, err
	}
	today, err := c.current(s, p)
	if err != nil {
		return nil, c.explain(err, p)
	}
	ctx, cancel := context.WithTimeout(ctx, c.TimeLimit)
	defer cancel()
	plan, err := p.Solve(func() bool { return ctx.Err() != nil })
	if err != nil {
		return nil, c.explain(err, p)
	}
	return newQuorumAdvice(s.name, p, plan, today), nil
}

// current scores today's set-up, or returns nil if its replicas are not known.
func (c *quorumsCommand) current(s *subject, p placement.QuorumProblem) (*placement.Quorums, error) {
	replicas, err := s.locations("replicas", c.Replicas, s.observed.Replicas)
	switch {
	case err != nil:
		return nil, err
	case c.ReadQuorum < 0 || c.ReadQuorum > len(replicas):
		return nil, flagErrorf("--read-quorum must be from 1 to the number of --replicas")
	case len(replicas) == 0:
		return nil, nil
	}
	p.Places = distinct(slices.Concat(p.Places, replicas))
	today, err := p.Evaluate(replicas, cmp.Or(c.ReadQuorum, (len(replicas)+1)/2))
	return &today, err
}

// explain rewords an error of the search in terms of the flags.
func (c *quorumsCommand) explain(err error, p placement.QuorumProblem) error {
	switch {
	case errors.Is(err, placement.ErrNoPrice):
		return flagErrorf("%s: %w; add it, or leave it out of --locations", c.Prices, err)
	case errors.Is(err, placement.ErrStopped):
		return fmt.Errorf("%w; raise --time-limit, or name fewer --locations", err)
	case !errors.Is(err, placement.ErrInfeasible):
		return err
	case len(p.Places) < 3 && (p.Model == placement.BasicAvailability || p.Model == placement.Contingency):
		return fmt.Errorf("--model %s needs 3 locations, and there are %d", p.Model, len(p.Places))
	case p.Model == placement.Cost:
		const advice = "--model lat finds the least that can be met"
		return fmt.Errorf("no set-up serves %v%% of reads and of writes within --bound %v ms; %s",
			p.Percentile, p.Bound, advice)
	case p.Bound > 0:
		return fmt.Errorf("no set-up serves any reads and writes within --bound %v ms", p.Bound)
	}
	return errors.New("no set-up keeps both quorums when each --failure-domain fails; " +
		"it takes replicas in at least 3 of them")
}

// finite returns x rounded, or nil for an infinity, which JSON cannot hold.
func finite(x float64) *float64 {
	if math.IsInf(x, 0) {
		return nil
	}
	return new(rounded(x))
}
