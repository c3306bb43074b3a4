package placement

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// geography is a quorum problem with places as numbers. It scores set-ups.
type geography struct {
	QuorumProblem
	reads, writes *traffic
	failures      []failure
	prices        []float64
	// writeCost is the cost of each replica, which every write is sent to: the paper's Equation 12.
	writeCost float64
}

// traffic is the reads, or the writes.
type traffic struct {
	weight  float64
	sources []source
}

// source is the clients of one location.
type source struct {
	name         string
	count, share float64
	*view
}

// view is the round trips from somewhere to each place.
type view struct {
	trips        []float64
	nearestFirst []int
}

func newView(trips []float64) *view { return &view{trips: trips, nearestFirst: ascending(trips)} }

// quorumTime returns the round trip to the replica that completes a quorum, or infinity if there are too few.
func (v *view) quorumTime(isReplica []bool, quorum int) float64 {
	for _, place := range v.nearestFirst {
		if isReplica[place] {
			quorum--
			if quorum == 0 {
				return v.trips[place]
			}
		}
	}
	return math.Inf(1)
}

// failure is places that are lost together.
type failure struct {
	places []int
	// detours are the round trips of the clients that it redirects, by location.
	detours map[string]*view
}

func newGeography(p QuorumProblem) (g *geography, unknown error) {
	p.Places = slices.Sorted(slices.Values(p.Places))
	p.RTT = p.RTT.noting(&unknown)
	g = &geography{QuorumProblem: p}
	g.reads = g.trafficOf(p.ReadWeight, WeakRead, BoundedRead, StrongRead)
	g.writes = g.trafficOf(p.WriteWeight, Write, MultiWrite)
	if p.Model == Contingency {
		everywhere := distinct(slices.Concat(p.Places, p.Workload.places()))
		for _, place := range everywhere {
			g.failures = append(g.failures, g.failureOf([]string{place}))
		}
		for _, domain := range p.Domains {
			g.failures = append(g.failures, g.failureOf(domain))
		}
	}
	if p.Model == Cost {
		price := func(place string) float64 {
			price, known := p.Prices[place]
			if !known && unknown == nil {
				unknown = fmt.Errorf("%s %w", place, ErrNoPrice)
			}
			return price
		}
		for _, place := range p.Places {
			g.prices = append(g.prices, price(place))
		}
		for _, s := range g.writes.sources {
			g.writeCost += s.count * price(s.name)
		}
	}
	return g, unknown
}

func (g *geography) trafficOf(weight float64, operations ...Operation) *traffic {
	t := &traffic{weight: cmp.Or(weight, 1)}
	total := 0.0
	for _, name := range g.Workload.places() {
		count := 0.0
		for _, operation := range operations {
			count += g.Workload[name][operation]
		}
		total += count
		if count > 0 {
			t.sources = append(t.sources, source{name: name, count: count, view: newView(g.RTT.row(name, g.Places))})
		}
	}
	for i := range t.sources {
		t.sources[i].share = t.sources[i].count / total
	}
	slices.SortStableFunc(t.sources, func(a, b source) int { return cmp.Compare(b.count, a.count) })
	return t
}

func (g *geography) failureOf(names []string) failure {
	f := failure{detours: map[string]*view{}}
	var left []string
	for i, place := range g.Places {
		if slices.Contains(names, place) {
			f.places = append(f.places, i)
		} else {
			left = append(left, place)
		}
	}
	for _, s := range slices.Concat(g.reads.sources, g.writes.sources) {
		if g.Redirect && len(left) > 0 && slices.Contains(names, s.name) {
			via := nearest(s.name, left, g.RTT)
			trips := g.RTT.row(via, g.Places)
			for i := range trips {
				trips[i] += g.RTT.ms(s.name, via)
			}
			f.detours[s.name] = newView(trips)
		}
	}
	return f
}

func (g *geography) leastQuorum() int {
	if g.Model == BasicAvailability || g.Model == Contingency {
		return 2
	}
	return 1
}

// setUp is a scored set of replicas.
type setUp struct {
	Quorums
	set []int
	// normal and worst are weighted latencies, without a failure and with the worst.
	normal, worst float64
}

// evaluate scores a set of replicas with a read quorum of r.
func (g *geography) evaluate(set []int, r int) setUp {
	set = slices.Sorted(slices.Values(set))
	s := setUp{set: set, Quorums: Quorums{Replicas: pick(g.Places, set), R: r, W: len(set) + 1 - r}}
	isReplica := make([]bool, len(g.Places))
	missed := 0.0
	scoreUnder := func(f failure) {
		for _, place := range set {
			isReplica[place] = !slices.Contains(f.places, place)
		}
		read, readsMissed := g.latency(g.reads, isReplica, s.R, f)
		write, writesMissed := g.latency(g.writes, isReplica, s.W, f)
		s.Read = max(s.Read, read)
		s.Write = max(s.Write, write)
		missed = max(missed, readsMissed, writesMissed)
		s.worst = max(g.reads.weight*s.Read, g.writes.weight*s.Write)
	}
	scoreUnder(failure{})
	s.Normal = max(s.Read, s.Write)
	s.normal = s.worst
	isInSet := func(place int) bool { return slices.Contains(set, place) }
	for _, f := range g.failures {
		if len(f.detours) > 0 || slices.ContainsFunc(f.places, isInSet) {
			scoreUnder(f)
		}
	}
	s.Share = max(0, 1-missed)
	switch {
	case g.Model == Cost:
		s.Cost = g.leastCost(len(set), set, nil)
		s.Objective = s.Cost
		if s.worst > g.Bound {
			s.Objective = math.Inf(1)
		}
	case g.Bound > 0:
		s.Objective = math.Round(missed/rounding) * rounding
	default:
		s.Objective = g.NormalWeight*s.normal + (1-g.NormalWeight)*s.worst
	}
	return s
}

// latency returns the percentile of some traffic under a failure, and the share that misses the bound.
func (g *geography) latency(t *traffic, isReplica []bool, quorum int, f failure) (ms, missed float64) {
	latencies := make([]float64, len(t.sources))
	for i, s := range t.sources {
		latencies[i] = cmp.Or(f.detours[s.name], s.view).quorumTime(isReplica, quorum)
		if t.weight*latencies[i] > g.Bound {
			missed += s.share
		}
	}
	return t.percentile(latencies, g.spare()), missed
}

// spare is the share of the traffic that may take any time.
func (g *geography) spare() float64 { return (1 - g.Percentile/100) * (1 + rounding) }

// percentile takes a latency for each source, and returns the worst once the slowest spare share is set aside.
func (t *traffic) percentile(latencies []float64, spare float64) (ms float64) {
	latencies = slices.Clone(latencies)
	for left := len(latencies); left > 0 && spare >= 0; left-- {
		ms = slices.Max(latencies)
		i := slices.Index(latencies, ms)
		latencies[i] = -1
		spare -= t.sources[i].share
	}
	return ms
}

// leastCost is Equations 12 and 13 for a number of replicas, of which some are chosen and the rest will
// be among the open places. A read fetches from the cheapest replica within the bound, or else the cheapest.
func (g *geography) leastCost(size int, chosen, open []int) float64 {
	cost := float64(size) * g.writeCost
	places := slices.Concat(chosen, open)
	for _, s := range g.reads.sources {
		isNear := func(place int) bool { return g.reads.weight*s.trips[place] <= g.Bound }
		price := math.Inf(1)
		hasNear := slices.ContainsFunc(chosen, isNear)
		for _, place := range places {
			if !hasNear || isNear(place) {
				price = min(price, g.prices[place])
			}
		}
		cost += s.count * price
	}
	return cost
}
