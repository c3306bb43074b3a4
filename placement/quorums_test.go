package placement

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"
)

func never() bool { return false }

// quorumLatency is one client's, written straight from the paper.
func (w *world) quorumLatency(p QuorumProblem, c string, replicas, failed []string, quorum int) float64 {
	from := c
	detour := 0.0
	if p.Redirect && slices.Contains(failed, c) {
		detour = math.Inf(1)
		for _, other := range p.Places {
			if !slices.Contains(failed, other) && w.rtt[c][other] < detour {
				from = other
				detour = w.rtt[c][other]
			}
		}
	}
	trips := slices.Repeat([]float64{math.Inf(1)}, len(replicas))
	for i, replica := range replicas {
		if !slices.Contains(failed, replica) {
			trips[i] = detour + w.rtt[from][replica]
		}
	}
	slices.Sort(trips)
	return trips[quorum-1]
}

func (w *world) count(c string, isWrite bool) float64 {
	n := w.load[c]
	if isWrite {
		return n[Write] + n[MultiWrite]
	}
	return n[WeakRead] + n[BoundedRead] + n[StrongRead]
}

// problem asks for the 90th percentile, with every place a candidate.
func (w *world) problem(model Model) QuorumProblem {
	return QuorumProblem{Model: model, Places: w.places, Workload: w.load, RTT: w.rtt.RTT, Percentile: 90}
}

// under returns the weighted latency, and the share that misses the bound.
func (w *world) under(p QuorumProblem, replicas, failed []string, r int) (worst, missed float64) {
	for isWrite, quorum := range map[bool]int{false: r, true: len(replicas) + 1 - r} {
		weight := cmp.Or(map[bool]float64{false: p.ReadWeight, true: p.WriteWeight}[isWrite], 1)
		total := 0.0
		counts := map[float64]float64{0: 0}
		for _, c := range w.places {
			counts[weight*w.quorumLatency(p, c, replicas, failed, quorum)] += w.count(c, isWrite)
			total += w.count(c, isWrite)
		}
		within := func(limit float64) (n float64) {
			for ms, count := range counts {
				if ms <= limit {
					n += count
				}
			}
			return n
		}
		least := math.Inf(1)
		for ms := range counts {
			if 100*within(ms) >= p.Percentile*total {
				least = min(least, ms)
			}
		}
		worst = max(worst, least)
		missed = max(missed, (total-within(p.Bound))/max(total, 1))
	}
	return worst, missed
}

func (w *world) price(p QuorumProblem, replicas []string) (cost float64) {
	for _, c := range w.places {
		isFar := func(r string) bool { return cmp.Or(p.ReadWeight, 1)*w.rtt[c][r] > p.Bound }
		from := slices.DeleteFunc(slices.Clone(replicas), isFar)
		if len(from) == 0 {
			from = replicas
		}
		cheapest := slices.MinFunc(from, func(a, b string) int { return cmp.Compare(p.Prices[a], p.Prices[b]) })
		cost += w.count(c, true)*p.Prices[c]*float64(len(replicas)) + w.count(c, false)*p.Prices[cheapest]
	}
	return cost
}

func (w *world) objective(p QuorumProblem, replicas []string, r int) float64 {
	normal, missed := w.under(p, replicas, nil, r)
	worst := normal
	if p.Model == Contingency {
		for _, failed := range slices.AppendSeq(slices.Clone(p.Domains), slices.Chunk(w.places, 1)) {
			ms, share := w.under(p, replicas, failed, r)
			worst = max(worst, ms)
			missed = max(missed, share)
		}
	}
	mustOutlastFailure := p.Model == BasicAvailability || p.Model == Contingency
	hasQuorumOfOne := r < 2 || r == len(replicas)
	switch {
	case mustOutlastFailure && hasQuorumOfOne, p.Model == Cost && worst > p.Bound:
		return math.Inf(1)
	case p.Model == Cost:
		return w.price(p, replicas)
	case p.Bound > 0 && missed == 1:
		return math.Inf(1)
	case p.Bound > 0:
		return missed
	}
	return p.NormalWeight*normal + (1-p.NormalWeight)*worst
}

var variations = map[string]func(*QuorumProblem, *world){
	"lat":  func(p *QuorumProblem, _ *world) { p.Model = Latency },
	"ba":   func(p *QuorumProblem, _ *world) { p.Model = BasicAvailability },
	"n-1c": func(*QuorumProblem, *world) {},
	"redirect": func(p *QuorumProblem, w *world) {
		p.Redirect = true
		p.Domains = w.domains()
	},
	"domains": func(p *QuorumProblem, w *world) { p.Domains = slices.Concat(w.domains(), w.domains()) },
	"joint": func(p *QuorumProblem, w *world) {
		p.NormalWeight = w.Float64()
		p.Redirect = w.IntN(3) == 0
	},
	"share": func(p *QuorumProblem, w *world) {
		p.Model = Latency
		p.Bound = float64(10 + w.IntN(150))
	},
	"share of n-1c": func(p *QuorumProblem, w *world) { p.Bound = float64(20 + w.IntN(200)) },
	"cost": func(p *QuorumProblem, w *world) {
		p.Model = Cost
		p.Bound = float64(20 + w.IntN(200))
		p.Prices = map[string]float64{}
		for _, place := range w.places {
			p.Prices[place] = float64(w.IntN(9))
		}
	},
}

func TestQuorumsEqualBruteForce(t *testing.T) {
	for variation, vary := range variations {
		t.Run(variation, func(t *testing.T) {
			for name, w := range smallWorlds(60, 6) {
				p := QuorumProblem{
					Model:       Contingency,
					Places:      w.places[w.IntN(5)/4:],
					Workload:    w.load,
					RTT:         w.rtt.RTT,
					Percentile:  []float64{50, 75, 90, 100}[w.IntN(4)],
					ReadWeight:  []float64{0, 0, 3}[w.IntN(3)],
					WriteWeight: []float64{0, 0, 0.5}[w.IntN(3)],
				}
				vary(&p, w)
				want := math.Inf(1)
				fewest := 0
				for replicas := range subsets(p.Places) {
					for r := range replicas {
						if got := w.objective(p, replicas, r+1); isClose(got, want) {
							fewest = min(fewest, len(replicas))
						} else if got < want {
							want = got
							fewest = len(replicas)
						}
					}
				}
				plan, err := p.Solve(never)
				if math.IsInf(want, 1) && errors.Is(err, ErrInfeasible) {
					continue
				}
				if err != nil || !plan.IsProved() || !isClose(plan.Best[0].Objective, want) {
					t.Fatalf("%s: got %+v, %v; want %v", name, plan, err, want)
				}
				best := plan.Best[0]
				hasFewest := best.R+best.W == fewest+1 && len(best.Replicas) == fewest
				if !isClose(w.objective(p, best.Replicas, best.R), want) || !hasFewest {
					t.Errorf("%s: %+v does not achieve %v with %d replicas", name, best, want, fewest)
				}
			}
		})
	}
}

func TestStoppedSearchGivesATrueFloor(t *testing.T) {
	for variation, vary := range variations {
		w := newWorld("noise", 18, 3)
		p := w.problem(Contingency)
		vary(&p, w)
		if p.Bound > 0 {
			p.Bound = 150
		}
		whole, wholeErr := p.Solve(never)
		cut, err := p.Solve(func() bool { return true })
		switch {
		case errors.Is(err, ErrStopped), err != nil && errors.Is(wholeErr, err):
		case err != nil, wholeErr != nil, cut.Floor > whole.Floor, cut.Best[0].Objective < whole.Floor,
			variation == "lat" && cut.IsProved():
			t.Errorf("%s: got %+v, %v; the whole search gave %+v, %v", variation, cut, err, whole, wholeErr)
		}
	}
}

func TestStopAlsoEndsTheLookForRunnersUp(t *testing.T) {
	w := newWorld("noise", 60, 1)
	g, err := newGeography(w.problem(Latency))
	if err != nil {
		t.Fatal(err)
	}
	centre := g.evaluate(indexes(30), 15)
	whole := &search{geography: g, stop: never}
	cut := &search{geography: g, stop: func() bool { return true }}
	all := len(whole.around(centre))
	few := len(cut.around(centre))
	if all < 900 || few != 1+maxLateTries {
		t.Errorf("got %d set-ups, and %d after a stop", all, few)
	}
}

// BenchmarkQuorums proves the optimum for a new matrix of 27 locations each time.
func BenchmarkQuorums(b *testing.B) {
	for _, kind := range []string{"globe", "noise"} {
		for _, model := range []Model{Latency, Contingency} {
			b.Run(fmt.Sprint(kind, "/", model), func(b *testing.B) {
				slowest := time.Duration(0)
				for seed := uint64(0); b.Loop(); seed++ {
					w := newWorld(kind, 27, seed)
					began := time.Now()
					if plan, err := w.problem(model).Solve(never); err != nil || !plan.IsProved() {
						b.Fatal(plan, err)
					}
					slowest = max(slowest, time.Since(began))
				}
				b.ReportMetric(slowest.Seconds(), "slowest-s")
			})
		}
	}
}
