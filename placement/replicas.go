package placement

import (
	"fmt"
	"slices"
)

const (
	// starts is how many of the heuristics' answers are improved further.
	starts = 8
	// shortlist is how many answers are kept: the best and its runners-up.
	shortlist = 4
)

// Replicas is tier 3. It chooses among the group's replicas, which stand for every possible place.
// For each number of replicas from that of the voters to most, it returns a few layouts, best first.
//
// The problem is NP-hard. The answers of the paper's two heuristics are improved by moving one replica
// at a time, and are not proved to be the best.
func Replicas(g Group, e Election, most int, w Workload, rtt RTT) (bySize [][]Layout, err error) {
	if err := e.check(g.Replicas); err != nil {
		return nil, err
	}
	if most < e.Voters || most > len(g.Replicas) {
		return nil, fmt.Errorf("%d replicas, with %d voters among them, cannot be chosen from %d locations",
			most, e.Voters, len(g.Replicas))
	}
	s := newSiting(g, e, w, rtt.noting(&err))
	if err != nil {
		return nil, err
	}
	var smaller []int
	for size := e.Voters; size <= most; size++ {
		sets := s.search(size, smaller)
		var layouts []Layout
		for _, set := range sets {
			g.Replicas = pick(s.places, set)
			roles, err := Roles(g, e, w, rtt)
			if err != nil {
				return nil, err
			}
			layouts = append(layouts, roles[0])
		}
		bySize = append(bySize, layouts)
		smaller = sets[0]
	}
	return bySize, nil
}

func pick(places []string, set []int) []string {
	names := make([]string, len(set))
	for i, place := range set {
		names[i] = places[place]
	}
	return names
}

// search returns the best sets of a size that it comes across, the best first. Beside the heuristics,
// it starts from the best set that is one smaller.
func (s *siting) search(size int, smaller []int) (sets [][]int) {
	var found []scoredSet
	for leader := range s.places {
		found = append(found, s.score(s.quorumThenMeans(leader, size)))
	}
	found = append(bestDistinct(found, starts), s.score(s.means(nil, size, noLeader)))
	if smaller != nil {
		found = append(found, s.additions(smaller)[0])
	}
	for i := range found {
		found[i] = s.improve(found[i])
	}
	best := slices.MinFunc(found, scoredSet.compare)
	for i := range best.set {
		found = append(found, s.additions(slices.Delete(slices.Clone(best.set), i, i+1))...)
	}
	for _, f := range bestDistinct(found, shortlist) {
		if f.lacking == 0 {
			sets = append(sets, f.set)
		}
	}
	return sets
}

func bestDistinct(sets []scoredSet, few int) (best []scoredSet) {
	slices.SortStableFunc(sets, scoredSet.compare)
	for _, candidate := range sets {
		slices.Sort(candidate.set)
		isSame := func(b scoredSet) bool { return slices.Equal(b.set, candidate.set) }
		if len(best) < few && !slices.ContainsFunc(best, isSame) {
			best = append(best, candidate)
		}
	}
	return best
}

// improve moves one replica at a time to its best place, until no move helps.
func (s *siting) improve(best scoredSet) scoredSet {
	for unmoved := 0; unmoved < len(best.set); unmoved++ {
		moved := s.additions(best.set[1:])[0] // which puts that replica last, so that each has its turn
		if moved.lacking < best.lacking || moved.score < best.score*(1-1e-12) {
			unmoved = 0
		}
		best = moved
	}
	return best
}

// additions returns the best few sets that have one more replica, at their end.
func (s *siting) additions(set []int) (best []scoredSet) {
	nearest := make([]int, len(s.clients))
	for i := range s.clients {
		nearest[i] = s.clients[i].nearest(set)
	}
	larger := append(slices.Clone(set), 0)
	relayed := make([]float64, len(set)+1)
	for place := range s.places {
		if slices.Contains(set, place) {
			continue
		}
		clear(relayed)
		weak := 0.0
		larger[len(set)] = place
		for i, n := range nearest {
			c := &s.clients[i]
			if c.prefers(place, larger[n]) {
				n = len(set)
			}
			weak += c.toNearest * c.trips[larger[n]]
			relayed[n] += c.nearestToLeader
		}
		scored := s.elect(larger, weak, relayed)
		if rank, _ := slices.BinarySearchFunc(best, scored, scoredSet.compare); rank < shortlist {
			scored.set = slices.Clone(larger)
			best = slices.Insert(best[:min(len(best), shortlist-1)], rank, scored)
		}
	}
	return best
}
