package placement

import (
	"maps"
	"math"
	"slices"
)

// Samples holds measured round trips, from row to column.
type Samples map[string]map[string][]float64

// Tail is the paper's §3.1: a percentile, above 0 and up to 100, of the latency of all operations under
// a layout that has been scored. Round trips are taken to be independent, and one without samples to be
// always the same.
func Tail(l Layout, store Store, percentile float64, w Workload, rtt RTT, samples Samples) float64 {
	// The paper counts in whole milliseconds, which is too coarse inside one region.
	ticksPerMs := 1.0
	for ticksPerMs < 1000 && l.Mean*ticksPerMs < 30 {
		ticksPerMs *= 10
	}
	trip := func(from, to string) distribution {
		seen := samples[from][to]
		d := distribution{}
		if len(seen) == 0 {
			seen = []float64{rtt.ms(from, to)}
		}
		for _, ms := range seen {
			d[int(math.Round(ms*ticksPerMs))] += 1 / float64(len(seen))
		}
		return d
	}
	var votes []distribution
	for _, voter := range l.Voters {
		if voter == l.Leader {
			votes = append(votes, instant)
		} else {
			votes = append(votes, trip(l.Leader, voter))
		}
	}
	q := kthSoonest(votes, majority(len(votes)))
	afterRounds := []distribution{instant}
	for range int(store.rounds(MultiWrite)) {
		afterRounds = append(afterRounds, afterRounds[len(afterRounds)-1].then(q))
	}
	all := distribution{}
	for _, operation := range operations {
		toLeader := distribution{}
		for _, c := range w.places() {
			n := w[c][operation]
			replica := nearest(c, l.Replicas, rtt)
			switch {
			case n == 0:
			case operation == WeakRead:
				all.add(trip(c, replica), n)
			case operation == BoundedRead:
				all.add(trip(c, replica).then(trip(replica, l.Leader)), n)
			default:
				toLeader.add(trip(c, l.Leader), n)
			}
		}
		all.add(toLeader.then(afterRounds[int(store.rounds(operation))]), 1)
	}
	return float64(all.reaching(percentile/100*w.Total())) / ticksPerMs
}

// distribution gives the weight of each latency.
type distribution map[int]float64

var instant = distribution{0: 1}

func (d distribution) add(other distribution, times float64) {
	for t, weight := range other {
		d[t] += times * weight
	}
}

// then is the convolution: the time for one thing and then another.
func (d distribution) then(next distribution) distribution {
	sum := distribution{}
	for t, p := range d {
		for u, q := range next {
			sum[t+u] += p * q
		}
	}
	return sum
}

// reaching returns the least latency up to which the weights add up to so much.
func (d distribution) reaching(weight float64) (t int) {
	sum := 0.0
	for _, t = range slices.Sorted(maps.Keys(d)) {
		sum += d[t]
		if sum >= weight*(1-rounding) {
			break
		}
	}
	return t
}

// kthSoonest is the time until k of the answers have hasCome. In place of the paper's inclusion and
// exclusion, it counts the answers one by one, which gives the same in polynomial time.
func kthSoonest(answers []distribution, k int) distribution {
	times := distribution{}
	for _, answer := range answers {
		times.add(answer, 1)
	}
	kth := distribution{}
	hasCome := make([]float64, len(answers))
	before := 0.0
	for _, t := range slices.Sorted(maps.Keys(times)) {
		atLeast := make([]float64, k+1)
		atLeast[0] = 1
		for i, answer := range answers {
			hasCome[i] += answer[t]
			for n := k; n > 0; n-- {
				atLeast[n] += (atLeast[n-1] - atLeast[n]) * hasCome[i]
			}
		}
		if atLeast[k] > before+1e-15 {
			kth[t] = atLeast[k] - before
			before = atLeast[k]
		}
	}
	return kth
}
