package placement

import (
	"math"
	"slices"
	"testing"
)

// equationOne is written straight from the paper, apart from the code under test.
func (w *world) equationOne(leader string, voters, replicas []string) float64 {
	var trips []float64
	for _, voter := range voters {
		trips = append(trips, w.rtt[leader][voter])
		if voter == leader {
			trips[len(trips)-1] = 0
		}
	}
	slices.Sort(trips)
	q := trips[len(trips)/2]
	sum := 0.0
	for c, n := range w.load {
		near := replicas[0]
		for _, r := range replicas {
			if w.rtt[c][r] < w.rtt[c][near] {
				near = r
			}
		}
		sum += n[WeakRead]*w.rtt[c][near] + n[BoundedRead]*(w.rtt[c][near]+w.rtt[near][leader]) +
			n[StrongRead]*w.rtt[c][leader] + n[Write]*(w.rtt[c][leader]+q) + n[MultiWrite]*(w.rtt[c][leader]+2*q)
	}
	return sum / w.load.Total()
}

func isDiverse(voters []string, e Election) bool {
	return len(voters) == e.Voters && !slices.ContainsFunc(e.Domains, func(domain []string) bool {
		isOutside := func(voter string) bool { return !slices.Contains(domain, voter) }
		return len(slices.DeleteFunc(slices.Clone(voters), isOutside)) > 1
	})
}

func (w *world) bestRoles(replicas []string, e Election) float64 {
	best := math.Inf(1)
	for voters := range subsets(replicas) {
		for i := 0; i < len(voters) && isDiverse(voters, e); i++ {
			best = min(best, w.equationOne(voters[i], voters, replicas))
		}
	}
	return best
}

// isValid reports whether a layout keeps to the election, and has the latency that it claims.
func (w *world) isValid(l Layout, e Election) bool {
	isReplica := func(voter string) bool { return slices.Contains(l.Replicas, voter) }
	return isClose(l.Mean, w.equationOne(l.Leader, l.Voters, l.Replicas)) && slices.Contains(l.Voters, l.Leader) &&
		isDiverse(l.Voters, e) && !slices.ContainsFunc(l.Voters, func(voter string) bool { return !isReplica(voter) })
}

func TestLeadersEqualBruteForce(t *testing.T) {
	for name, w := range smallWorlds(300, 8) {
		voters := w.places[:1+w.IntN(len(w.places))]
		want := math.Inf(1)
		for _, leader := range voters {
			want = min(want, w.equationOne(leader, voters, w.places))
		}
		got, err := Leaders(Group{Voters: voters, Replicas: w.places}, w.load, w.rtt.RTT)
		e := Election{Voters: len(voters)}
		if err != nil || len(got) != len(voters) || !isClose(got[0].Mean, want) || !w.isValid(got[0], e) {
			t.Errorf("%s: got %v, %v; want %v", name, got, err, want)
		}
	}
}

func TestRolesEqualBruteForce(t *testing.T) {
	for name, w := range smallWorlds(300, 8) {
		e := Election{1 + w.IntN(len(w.places)), w.domains()}
		got, err := Roles(Group{Replicas: w.places}, e, w.load, w.rtt.RTT)
		want := w.bestRoles(w.places, e)
		failsRightly := err != nil && math.IsInf(want, 1)
		isBest := err == nil && !math.IsInf(want, 1) && isClose(got[0].Mean, want) && w.isValid(got[0], e)
		if !failsRightly && !isBest {
			t.Errorf("%s with %v: got %v, %v; want %v", name, e, got, err, want)
		}
	}
}

func TestReplicasAreCloseToBruteForce(t *testing.T) {
	var excesses []float64
	for seed := range uint64(24) {
		w := newWorld([]string{"globe", "noise", "ties"}[seed/8], 10, seed)
		e := Election{1 + w.IntN(4), w.domains()}
		bySize, err := Replicas(Group{Replicas: w.places}, e, 5, w.load, w.rtt.RTT)
		if err != nil {
			t.Fatal(err)
		}
		want := slices.Repeat([]float64{math.Inf(1)}, 6)
		for replicas := range subsets(w.places) {
			if len(replicas) < len(want) {
				want[len(replicas)] = min(want[len(replicas)], w.bestRoles(replicas, e))
			}
		}
		for i, got := range bySize {
			isMisordered := got[0].Mean > got[len(got)-1].Mean*(1+rounding)
			if !w.isValid(got[0], e) || len(got[0].Replicas) != e.Voters+i || isMisordered {
				t.Errorf("seed %d with %v: got %v", seed, e, got)
			}
			excesses = append(excesses, got[0].Mean/want[e.Voters+i]-1)
		}
	}
	mean := 0.0
	for _, excess := range excesses {
		mean += excess / float64(len(excesses))
	}
	t.Logf("in %d cases, %.3f%% above the optimum on average and %.2f%% at worst",
		len(excesses), 100*mean, 100*slices.Max(excesses))
	if !(mean <= 0.02) {
		t.Error("want at most 2%")
	}
}

// With two samples for each pair, every way in which an operation can go can be listed.
func TestTailEqualsBruteForce(t *testing.T) {
	for name, w := range smallWorlds(60, 4) {
		samples := Samples{}
		leader := w.places[0]
		for _, from := range w.places {
			samples[from] = map[string][]float64{}
			for _, to := range w.places {
				samples[from][to] = []float64{float64(w.IntN(50)), float64(w.IntN(300))}
			}
		}
		var quorums []float64
		for draw := range 1 << (len(w.places) - 1) {
			trips := []float64{0}
			for i, voter := range w.places[1:] {
				trips = append(trips, samples[leader][voter][draw>>i&1])
			}
			slices.Sort(trips)
			quorums = append(quorums, trips[len(trips)/2])
		}
		weights := map[float64]float64{}
		var walk func(weight, ms float64, legs ...[]float64)
		walk = func(weight, ms float64, legs ...[]float64) {
			if len(legs) == 0 {
				weights[ms] += weight
				return
			}
			for _, leg := range legs[0] {
				walk(weight/float64(len(legs[0])), ms+leg, legs[1:]...)
			}
		}
		for c, n := range w.load {
			near := nearest(c, w.places, w.rtt.RTT)
			walk(n[WeakRead], 0, samples[c][near])
			walk(n[BoundedRead], 0, samples[c][near], samples[near][leader])
			walk(n[StrongRead], 0, samples[c][leader])
			walk(n[Write], 0, samples[c][leader], quorums)
			walk(n[MultiWrite], 0, samples[c][leader], quorums, quorums)
		}
		for _, percentile := range []float64{50, 90, 99, 100} {
			want := 0.0
			for sum := weights[0]; sum < percentile/100*w.load.Total()-1e-9; sum += weights[want] {
				want++
			}
			l := Layout{Leader: leader, Voters: w.places, Replicas: w.places, Mean: 20}
			if got := Tail(l, "", percentile, w.load, w.rtt.RTT, samples); got != want {
				t.Errorf("%s at %v: got %v, want %v", name, percentile, got, want)
			}
		}
	}
}

func BenchmarkReplicas(b *testing.B) {
	for _, kind := range []string{"globe", "noise"} {
		b.Run(kind, func(b *testing.B) {
			for seed := uint64(0); b.Loop(); seed++ {
				w := newWorld(kind, 100, seed)
				_, err := Replicas(Group{Replicas: w.places}, Election{Voters: 3}, 10, w.load, w.rtt.RTT)
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
