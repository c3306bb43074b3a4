package placement

import (
	"cmp"
	"errors"
	"math"
	"slices"
)

// rounding is the share by which two sums of the same weights may differ.
const rounding = 1e-9

// maxLateTries is how many set-ups are still tried after a stop, so that there are runners-up.
const maxLateTries = 300

// Model is one of the quorum paper's problems.
type Model string

// The models.
const (
	// Latency minimises the latency when nothing fails.
	Latency Model = "lat"
	// BasicAvailability does so with quorums of at least two, which outlast the loss of a replica.
	BasicAvailability Model = "ba"
	// Contingency minimises the latency under the worst failure.
	Contingency Model = "n-1c"
	// Cost minimises the price of the traffic, within a bound on the latency.
	Cost Model = "cost"
)

// QuorumProblem asks for replicas, and quorums with R + W = N + 1. An operation takes the round trip
// from its client to the replica that completes its quorum.
type QuorumProblem struct {
	Model Model
	// Places are where replicas may be.
	Places   []string
	Workload Workload
	RTT      RTT
	// Percentile, above 0 and up to 100, holds for reads and for writes separately.
	Percentile float64
	// ReadWeight and WriteWeight, 1 if zero, multiply the two latencies before the larger is taken.
	ReadWeight, WriteWeight float64
	// Bound is a limit on that weighted latency. Cost needs one. With one, the other models maximise the
	// share of the operations that meet it.
	Bound float64

	// Domains are sets of places that fail together, under Contingency. Each place also fails alone.
	Domains [][]string
	// Redirect sends the clients of a failed place by way of the nearest place that is left.
	Redirect bool
	// NormalWeight, from 0 to below 1, is the part of the objective that is the latency without a failure.
	NormalWeight float64

	// Prices, for Cost, are those of sending one value out of each place and each client's location.
	Prices map[string]float64
}

// Quorums is a set-up, and how it fares.
type Quorums struct {
	Replicas []string
	R, W     int
	// Read and Write are the latencies at the percentile. Under Contingency they are those of the worst
	// failure, and infinite if it leaves no quorum.
	Read, Write float64
	// Normal is the larger of the two when nothing fails.
	Normal float64
	// Share is the lesser of the shares of the reads and of the writes that meet the bound.
	Share float64
	Cost  float64
	// Objective is what the problem minimises: a weighted latency, the share beyond the bound, or the cost.
	Objective float64
}

// QuorumPlan is the outcome of a search.
type QuorumPlan struct {
	// Best is followed by the best set-ups that differ from it in one replica or in their quorums.
	Best []Quorums
	// No set-up has an objective below the Floor. It is that of the best if the search was finished.
	Floor float64
}

// IsProved reports whether the best set-up is known to be optimal.
func (p QuorumPlan) IsProved() bool { return p.Floor >= p.Best[0].Objective }

// The ways in which a search fails, beside an unknown round trip.
var (
	ErrNoPrice    = errors.New("has no price")
	ErrInfeasible = errors.New("no set-up meets the constraints")
	ErrStopped    = errors.New("the search was stopped before it had found a set-up")
)

// Evaluate says how some of the places fare as replicas, with a read quorum from 1 to their number.
func (p QuorumProblem) Evaluate(replicas []string, r int) (Quorums, error) {
	g, err := newGeography(p)
	if err != nil {
		return Quorums{}, err
	}
	set := make([]int, len(replicas))
	for i, replica := range replicas {
		set[i] = slices.Index(g.Places, replica)
	}
	if slices.Contains(set, -1) || r < 1 || r > len(set) {
		return Quorums{}, errors.New("the replicas must be among the places, " +
			"and the read quorum from 1 to their number")
	}
	return g.evaluate(set, r).Quorums, nil
}

// Solve finds the best set-up, and among equals one with the fewest replicas. It asks stop now and
// then whether it should give up and return what it has.
func (p QuorumProblem) Solve(stop func() bool) (QuorumPlan, error) {
	g, err := newGeography(p)
	if err != nil {
		return QuorumPlan{}, err
	}
	s := &search{geography: g, stop: stop}
	floor := s.run()
	switch {
	case s.best.set == nil && s.isStopped:
		return QuorumPlan{}, ErrStopped
	case s.best.set == nil:
		return QuorumPlan{}, ErrInfeasible
	}
	near := s.around(s.best)
	for near[0].compare(s.best) < 0 {
		s.best = near[0]
		near = s.around(s.best)
	}
	plan := QuorumPlan{Best: []Quorums{s.best.Quorums}, Floor: min(floor, s.best.Objective)}
	for _, other := range near {
		isFeasible := !math.IsInf(other.Objective, 1)
		isBest := other.R == s.best.R && slices.Equal(other.Replicas, s.best.Replicas)
		if len(plan.Best) < shortlist && isFeasible && !isBest {
			plan.Best = append(plan.Best, other.Quorums)
		}
	}
	if !s.isStopped {
		plan.Floor = s.best.Objective
	}
	return plan, nil
}

// around returns a set-up and those next to it, best first.
func (s *search) around(centre setUp) []setUp {
	near := []setUp{centre}
	try := func(set []int, readQuorums ...int) {
		for _, r := range readQuorums {
			if s.stop() {
				s.lateTries++
			}
			if s.lateTries <= maxLateTries && min(r, len(set)+1-r) >= s.leastQuorum() {
				near = append(near, s.evaluate(set, r))
			}
		}
	}
	r := centre.R
	isReplica := func(place int) bool { return slices.Contains(centre.set, place) }
	others := slices.DeleteFunc(indexes(len(s.Places)), isReplica)
	try(centre.set, r-1, r+1)
	for _, other := range others {
		try(append(slices.Clone(centre.set), other), r, r+1)
	}
	for i := range centre.set {
		rest := slices.Delete(slices.Clone(centre.set), i, i+1)
		try(rest, r-1, r)
		for _, other := range others {
			try(append(rest, other), r)
		}
	}
	slices.SortStableFunc(near, setUp.compare)
	return near
}

func (a setUp) compare(b setUp) int {
	return cmp.Or(
		cmp.Compare(a.Objective, b.Objective),
		cmp.Compare(len(a.set), len(b.set)),
		cmp.Compare(a.Read+a.Write, b.Read+b.Write),
		cmp.Compare(a.Normal, b.Normal),
	)
}
