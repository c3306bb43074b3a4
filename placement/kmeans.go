package placement

import (
	"cmp"
	"math"
	"slices"
)

const noLeader = -1

// quorumThenMeans is the paper's Algorithm 5 for one leader: its nearest majority stays put, and the
// other replicas go to the clients. Algorithm 4 is means alone.
func (s *siting) quorumThenMeans(leader, size int) []int {
	quorum := []int{leader}
	for _, place := range s.neighbours[leader] {
		sharesDomain := func(voter int) bool { return s.domain[voter] == s.domain[place] }
		if len(quorum) < majority(s.voters) && !slices.ContainsFunc(quorum, sharesDomain) {
			quorum = append(quorum, place)
		}
	}
	return s.means(quorum, size, leader)
}

// means is Algorithm 3, weighted k-means. It weighs a client by Equation 3, or by Equation 1 if the
// leader is known.
func (s *siting) means(fixed []int, size, leader int) []int {
	set := s.seed(fixed, size)
	previous := math.Inf(1)
	for {
		costs := make([]float64, size*len(s.places)) // of each cluster, at each place
		total := 0.0
		for i := range s.clients {
			c := &s.clients[i]
			n := c.nearest(set)
			total += s.servingCost(c, set[n], leader)
			for place := 0; n >= len(fixed) && place < len(s.places); place++ {
				costs[n*len(s.places)+place] += s.servingCost(c, place, leader)
			}
		}
		if total >= previous {
			return set
		}
		previous = total
		for n := len(fixed); n < size; n++ {
			cluster := costs[n*len(s.places):][:len(s.places)]
			for place, cost := range cluster {
				if cost < cluster[set[n]] && !slices.Contains(set, place) {
					set[n] = place
				}
			}
		}
	}
}

// servingCost returns the part of a client's latency that depends on the place of its nearest replica.
func (s *siting) servingCost(c *client, place, leader int) float64 {
	if leader == noLeader {
		return (c.toNearest + c.toLeader) * c.trips[place]
	}
	return c.toNearest*c.trips[place] + c.nearestToLeader*s.between[place][leader]
}

// seed puts replicas beside the busiest clients, and any that are left over anywhere.
func (s *siting) seed(fixed []int, size int) []int {
	set := slices.Clone(fixed)
	add := func(place int) {
		if len(set) < size && !slices.Contains(set, place) {
			set = append(set, place)
		}
	}
	for i := 0; i < len(s.clients) && len(set) < size; i++ {
		add(slices.Index(s.clients[i].trips, slices.Min(s.clients[i].trips)))
	}
	for place := range s.places {
		add(place)
	}
	return set
}

func busiestFirst(a, b client) int {
	return cmp.Compare(b.toNearest+b.toLeader, a.toNearest+a.toLeader)
}
