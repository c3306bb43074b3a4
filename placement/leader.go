// Package placement predicts the latency of a replicated store from where its replicas and clients
// are, after Sharov, Shraer, Merchant and Stokely, "Take me to your leader!" (VLDB 2015).
// It is made of pure functions. Times are in milliseconds.
package placement

import (
	"fmt"
	"math"
	"slices"
)

// Operation is a kind of request.
type Operation string

// The operations.
const (
	WeakRead    Operation = "weak-read"
	BoundedRead Operation = "bounded-read"
	StrongRead  Operation = "strong-read"
	Write       Operation = "write"
	// MultiWrite is a transaction over several groups, or a conditional write on Cassandra.
	MultiWrite Operation = "multi-write"
)

// IsKnown reports whether the operation is one of the above.
func (o Operation) IsKnown() bool {
	return slices.Contains([]Operation{WeakRead, BoundedRead, StrongRead, Write, MultiWrite}, o)
}

// Store is a kind of store. It decides how often the leader waits for a quorum in each operation.
type Store string

// The stores. Any other value stands for the paper's, whose leader answers a strong read by itself.
const (
	Etcd      Store = "etcd"
	Cassandra Store = "cassandra"
)

func (s Store) rounds(o Operation) float64 {
	switch {
	case o == MultiWrite && s == Etcd:
		return 1 // it has one group
	case o == MultiWrite && s == Cassandra:
		return 4 // Paxos v1 prepares, reads, proposes and commits
	case o == MultiWrite:
		return 2
	case o == StrongRead && s != Etcd && s != Cassandra:
		return 0
	default:
		return 1
	}
}

// RTT returns the round trip between two places, and whether it is known. It need not be symmetric,
// nor obey the triangle inequality.
type RTT func(from, to string) (float64, bool)

// Workload counts the operations of each client location.
type Workload map[string]map[Operation]float64

// Total returns the number of operations.
func (w Workload) Total() (n float64) {
	for _, counts := range w {
		for _, count := range counts {
			n += count
		}
	}
	return n
}

// Group is where a database's replicas are.
type Group struct {
	Store Store
	// Voters has a place once for each vote that is there.
	Voters []string
	// Replicas are the places that can serve a weak read.
	Replicas []string
	// Interval, if known, is the time over which the workload was counted.
	Interval float64
}

// Score is the paper's Equation 1: the total latency of the workload if the leader were in a place.
// It fails if a round trip that it needs is unknown.
func Score(leader string, g Group, w Workload, rtt RTT) (score float64, err error) {
	trip := func(from, to string) float64 {
		ms, known := rtt(from, to)
		if !known && from != to && err == nil {
			err = fmt.Errorf("the round trip from %s to %s is unknown", from, to)
		}
		return ms
	}
	q, known := quorumTime(leader, g.Voters, rtt)
	if !known {
		return 0, fmt.Errorf("the round trips from %s to a majority of the voters are unknown", leader)
	}
	readWait := g.readWait(w, q)
	for c, counts := range w {
		nearest := nearest(c, g.Replicas, rtt)
		for operation, n := range counts {
			switch {
			case n == 0:
			case operation == WeakRead:
				score += n * trip(c, nearest)
			case operation == BoundedRead:
				score += n * (trip(c, nearest) + trip(nearest, leader))
			case operation == StrongRead:
				score += n * (trip(c, leader) + readWait + g.Store.rounds(operation)*q)
			default:
				score += n * (trip(c, leader) + g.Store.rounds(operation)*q)
			}
		}
	}
	return score, err
}

// readWait is how long a strong read waits before its own round. etcd confirms reads in batches,
// one round at a time, so a read that finds one under way first waits out half of it on average.
func (g Group) readWait(w Workload, q float64) float64 {
	if g.Store != Etcd || g.Interval == 0 {
		return 0
	}
	perRound := 0.0
	for _, counts := range w {
		perRound += counts[StrongRead] / g.Interval * q
	}
	underWay := perRound / (perRound + math.Exp(-perRound))
	return underWay * q / 2
}

// Aggregate is the paper's Equation 2: a score that remembers earlier intervals, each 1/τ as much as the next.
func Aggregate(previous, score, τ float64) float64 { return previous/τ + score }

// quorumTime is the paper's q: the round trip to the voter whose answer completes a majority.
func quorumTime(leader string, voters []string, rtt RTT) (float64, bool) {
	var trips []float64
	for _, voter := range voters {
		if voter == leader {
			trips = append(trips, 0)
		} else if ms, known := rtt(leader, voter); known {
			trips = append(trips, ms)
		}
	}
	if majority := len(voters)/2 + 1; len(trips) >= majority {
		slices.Sort(trips)
		return trips[majority-1], true
	}
	return 0, false
}

func nearest(client string, replicas []string, rtt RTT) (best string) {
	least := math.Inf(1)
	for _, replica := range replicas {
		ms, known := rtt(client, replica)
		if !known && replica != client {
			ms = math.MaxFloat64
		}
		if ms < least {
			best, least = replica, ms
		}
	}
	return best
}
