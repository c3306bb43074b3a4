package placement

import (
	"cmp"
	"math"
	"slices"
)

// siting is Equation 1 laid out for searching: places are numbers, and a set of them is scored at once
// under its best leader and voters.
type siting struct {
	places  []string
	voters  int
	domain  []int
	between [][]float64
	// neighbours has, for each place, the others from the nearest to the farthest.
	neighbours [][]int
	clients    []client
	// leading is the cost of all trips straight to a leader in each place.
	leading    []float64
	quorumCost func(q float64) float64
}

type client struct {
	demand
	trips []float64
}

func newSiting(g Group, e Election, w Workload, rtt RTT) *siting {
	places := slices.Sorted(slices.Values(g.Replicas))
	s := &siting{places: places, voters: e.Voters, leading: make([]float64, len(places)), quorumCost: g.quorumCost(w)}
	for i, place := range places {
		trips := rtt.row(place, places)
		s.between = append(s.between, trips)
		isSelf := func(other int) bool { return other == i }
		s.neighbours = append(s.neighbours, slices.DeleteFunc(ascending(trips), isSelf))
		sharesDomain := func(other string) bool { return e.domainOf(other) == e.domainOf(place) }
		s.domain = append(s.domain, slices.IndexFunc(places, sharesDomain))
	}
	for _, place := range w.places() {
		if d := demandOf(w[place]); d.toNearest+d.toLeader > 0 {
			c := client{demand: d, trips: rtt.row(place, places)}
			s.clients = append(s.clients, c)
			for leader, ms := range c.trips {
				s.leading[leader] += d.toLeader * ms
			}
		}
	}
	slices.SortStableFunc(s.clients, busiestFirst)
	return s
}

func indexes(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}

// ascending returns the indexes of the values, from the least value to the greatest.
func ascending(values []float64) []int {
	order := indexes(len(values))
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(values[a], values[b]) })
	return order
}

// nearest returns the position in the set of the client's nearest replica.
func (c *client) nearest(set []int) (best int) {
	for i, place := range set {
		if c.prefers(place, set[best]) {
			best = i
		}
	}
	return best
}

// prefers reports whether place a is nearer than b. Of two that are as near, the first wins.
func (c *client) prefers(a, b int) bool {
	return c.trips[a] < c.trips[b] || (c.trips[a] == c.trips[b] && a < b)
}

// scoredSet is a set of replicas. One that lacks failure domains is worse than any that lacks fewer.
type scoredSet struct {
	set     []int
	lacking int
	score   float64
}

func (a scoredSet) compare(b scoredSet) int {
	return cmp.Or(cmp.Compare(a.lacking, b.lacking), cmp.Compare(a.score, b.score))
}

func (s *siting) score(set []int) scoredSet {
	weak := 0.0
	relayed := make([]float64, len(set))
	for i := range s.clients {
		c := &s.clients[i]
		n := c.nearest(set)
		weak += c.toNearest * c.trips[set[n]]
		relayed[n] += c.nearestToLeader
	}
	return s.elect(set, weak, relayed)
}

// elect finishes a score from the cost of the trips to the nearest replicas, and the number of bounded
// reads that each of those relays.
func (s *siting) elect(set []int, weak float64, relayed []float64) scoredSet {
	best := scoredSet{set: set, lacking: s.voters, score: math.Inf(1)}
	for i, place := range set {
		if !slices.ContainsFunc(set[:i], func(other int) bool { return s.domain[other] == s.domain[place] }) {
			best.lacking = max(0, best.lacking-1)
		}
	}
	for _, leader := range set {
		score := weak + s.leading[leader]
		for i, place := range set {
			score += relayed[i] * s.between[place][leader]
		}
		if score < best.score {
			best.score = min(best.score, score+s.quorumCost(s.quorumTime(leader, set)))
		}
	}
	return best
}

// quorumTime is the round trip to the domain that completes a majority.
func (s *siting) quorumTime(leader int, set []int) (q float64) {
	heard := append(make([]int, 0, 8), s.domain[leader])
	for len(heard) < majority(s.voters) {
		next := -1
		for _, place := range set {
			if (next < 0 || s.between[leader][place] < q) && !slices.Contains(heard, s.domain[place]) {
				next = place
				q = s.between[leader][place]
			}
		}
		if next < 0 {
			break
		}
		heard = append(heard, s.domain[next])
	}
	return q
}
