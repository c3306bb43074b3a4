package placement

import (
	"math"
	"slices"
)

// search improves on the best set-up until none is better. It turns the objective into limits, asks a
// packing for any set-up within them, and tightens them.
type search struct {
	*geography
	best setUp
	// effort is the most steps for one N and R.
	effort, steps int
	stop          func() bool
	isStopped     bool
	// lateTries counts the set-ups that were tried after the stop.
	lateTries int
}

// limits are what a set-up must keep to. Latencies are weighted, and the limit itself is allowed.
type limits struct {
	normal, worst float64
	spare         float64
	cost          float64
}

// hastyEffort is the effort of the first pass.
const hastyEffort = 500

func below(x float64) float64 { return math.Nextafter(x, math.Inf(-1)) }

// run returns an objective that nothing can beat. A good set-up makes others quick to rule out, so a
// hasty pass comes first. Its result is then made to look a little worse, to let in an equal with fewer replicas.
func (s *search) run() (floor float64) {
	s.best.Objective = math.Inf(1)
	s.effort = hastyEffort
	s.pass()
	s.best.Objective = s.best.Objective*(1+2*rounding) + 2*rounding
	s.effort = math.MaxInt
	floor = s.pass()
	if s.best.set != nil {
		s.best = s.evaluate(s.best.set, s.best.R)
	}
	return floor
}

// unlimited is a limit that every set-up with a quorum meets.
const unlimited = math.MaxFloat64

// pass searches once with the present effort, and returns an objective that nothing can beat.
func (s *search) pass() (floor float64) {
	meetings := s.meetings()
	switch {
	case s.Model == Cost:
		return s.minimiseCost(meetings)
	case s.Bound > 0:
		return s.minimiseMissed(meetings)
	default:
		return s.minimiseLatency(meetings)
	}
}

func (s *search) minimiseCost(meetings [][]float64) (floor float64) {
	if s.leastLatency(meetings, s.spare()) > s.Bound {
		return math.Inf(1)
	}
	cheaper := func() limits {
		return limits{normal: s.Bound, worst: s.Bound, spare: s.spare(), cost: s.best.Objective * (1 - rounding)}
	}
	size := s.sweep(cheaper, nil)
	return s.leastCost(size, nil, indexes(len(s.Places)))
}

func (s *search) minimiseMissed(meetings [][]float64) (floor float64) {
	fewerMissed := func() limits {
		return limits{normal: s.Bound, worst: s.Bound, spare: min(s.best.Objective, 1) - rounding, cost: unlimited}
	}
	s.sweep(fewerMissed, nil)
	return s.leastMissed(meetings)
}

func (s *search) minimiseLatency(meetings [][]float64) (floor float64) {
	floor = s.leastLatency(meetings, s.spare())
	// With a weight on the normal latency, each sweep finds the best under failure among those that are
	// faster in normal times than the last one's. The optimum is one of those steps.
	for normal := unlimited; normal >= floor && !s.isStopped; {
		step := setUp{worst: math.Inf(1)}
		s.sweep(func() limits {
			worst := min(step.worst, (s.best.Objective-s.NormalWeight*floor)/(1-s.NormalWeight))
			if s.best.Objective <= floor {
				worst = 0
			}
			return limits{normal: normal, worst: below(worst), spare: s.spare(), cost: unlimited}
		}, &step)
		if step.set == nil || s.NormalWeight == 0 {
			break
		}
		normal = below(step.normal)
	}
	return floor
}

// sweep tries every N and R, from the fewest replicas up, and keeps the last set-up that it finds. The
// limits only tighten, so what has been ruled out stays so. It returns the N that it got to.
func (s *search) sweep(current func() limits, last *setUp) (size int) {
	p := newPacking(s, current())
	for size = 2*s.leastQuorum() - 1; size <= len(s.Places); size++ {
		for r := s.leastQuorum(); r <= size+1-s.leastQuorum(); r++ {
			for set := p.find(size, r); set != nil; set = p.find(size, r) {
				found := s.evaluate(set, r)
				if last != nil {
					*last = found
				}
				if found.compare(s.best) < 0 {
					s.best = found
				}
				p = newPacking(s, current())
			}
			if s.isStopped {
				return size
			}
		}
	}
	return size
}

// meetings returns, for each reader and writer, the least weighted latency at which both reach one
// place. A read quorum and a write quorum always share a replica, so no set-up is faster for both.
func (g *geography) meetings() [][]float64 {
	meetings := make([][]float64, len(g.reads.sources))
	for i, reader := range g.reads.sources {
		for _, writer := range g.writes.sources {
			least := math.Inf(1)
			for place := range g.Places {
				least = min(least, max(g.reads.weight*reader.trips[place], g.writes.weight*writer.trips[place]))
			}
			meetings[i] = append(meetings[i], least)
		}
	}
	return meetings
}

// leastLatency is a floor: each reader that is served in time must meet all but the spare writers.
func (g *geography) leastLatency(meetings [][]float64, spare float64) float64 {
	byReader := make([]float64, len(meetings))
	for i, row := range meetings {
		byReader[i] = max(g.writes.percentile(row, spare), g.reads.weight*slices.Min(g.reads.sources[i].trips))
	}
	return g.reads.percentile(byReader, spare)
}

// leastMissed is a floor under the share that misses the bound.
func (g *geography) leastMissed(meetings [][]float64) (tooFew float64) {
	for step := 0.5; step > 1e-4; step /= 2 {
		if g.leastLatency(meetings, tooFew+step) > g.Bound {
			tooFew += step
		}
	}
	return tooFew
}
