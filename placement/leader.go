package placement

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// Group is where a database's replicas are.
type Group struct {
	Store Store
	// Voters has a place once for each vote that is there.
	Voters []string
	// Replicas are the places that can serve a weak read.
	Replicas []string
	// Interval, if known, is the time over which the workload was counted.
	Interval float64
	// MultiWriteRounds, if measured, is how many quorum rounds a [MultiWrite] takes, in place of the store's usual.
	MultiWriteRounds float64
}

func (g Group) rounds(o Operation) float64 {
	if o == MultiWrite && g.MultiWriteRounds > 0 {
		return g.MultiWriteRounds
	}
	return g.Store.rounds(o)
}

// QuorumTime returns how long one round takes with the leader in a place, and false if that is not known.
func (g Group) QuorumTime(leader string, rtt RTT) (ms float64, known bool) {
	return quorumTime(leader, g.Voters, rtt)
}

// demand counts how often the clients of one place go each way.
type demand struct{ toNearest, nearestToLeader, toLeader float64 }

func demandOf(counts map[Operation]float64) demand {
	return demand{
		toNearest:       counts[WeakRead] + counts[BoundedRead],
		nearestToLeader: counts[BoundedRead],
		toLeader:        counts[StrongRead] + counts[Write] + counts[MultiWrite],
	}
}

// Score is the paper's Equation 1: the total latency of the workload if the leader were in a place.
// It fails if a round trip that it needs is unknown.
func Score(leader string, g Group, w Workload, rtt RTT) (score float64, err error) {
	q, known := quorumTime(leader, g.Voters, rtt)
	if !known {
		return 0, fmt.Errorf("the round trips from %s to a majority of the voters are unknown", leader)
	}
	trip := rtt.noting(&err)
	for _, c := range w.places() {
		d := demandOf(w[c])
		if d.toLeader > 0 {
			score += d.toLeader * trip.ms(c, leader)
		}
		if d.toNearest == 0 {
			continue
		}
		nearest := nearest(c, g.Replicas, rtt)
		score += d.toNearest * trip.ms(c, nearest)
		if d.nearestToLeader > 0 {
			score += d.nearestToLeader * trip.ms(nearest, leader)
		}
	}
	return score + g.quorumCost(w)(q), err
}

// quorumCost returns the part of the score that the leader spends waiting for its voters, given q.
func (g Group) quorumCost(w Workload) func(q float64) float64 {
	rounds := 0.0
	reads := 0.0
	for _, c := range w.places() {
		for _, operation := range []Operation{StrongRead, Write, MultiWrite} {
			rounds += w[c][operation] * g.rounds(operation)
		}
		reads += w[c][StrongRead]
	}
	return func(q float64) float64 { return rounds*q + reads*g.readWait(reads, q) }
}

// readWait is how long a strong read waits before its own round. etcd confirms reads in batches,
// one round at a time, so a read that finds one under way first waits out half of it on average.
func (g Group) readWait(reads, q float64) float64 {
	if g.Store != Etcd || g.Interval == 0 {
		return 0
	}
	perRound := reads / g.Interval * q
	underWay := perRound / (perRound + math.Exp(-perRound))
	return underWay * q / 2
}

// Decay is the τ of Equation 2.
const Decay = 2

// Aggregate is the paper's Equation 2: a score that remembers earlier intervals, each 1/τ as much as the next.
func Aggregate(previous, score float64) float64 { return previous/Decay + score }

func majority(voters int) int { return voters/2 + 1 }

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
	if needed := majority(len(voters)); len(trips) >= needed {
		slices.Sort(trips)
		return trips[needed-1], true
	}
	return 0, false
}

// nearest returns the replica with the client's shortest round trip. An unknown one counts as the longest.
func nearest(client string, replicas []string, rtt RTT) (best string) {
	least := math.Inf(1)
	for _, replica := range replicas {
		ms, known := rtt(client, replica)
		if !known && replica != client {
			ms = math.MaxFloat64
		}
		winsTie := ms == least && replica < best
		if ms < least || winsTie {
			best = replica
			least = ms
		}
	}
	return best
}

// Layout is a place for the leader, the voters and the replicas, with its latency.
type Layout struct {
	Leader           string
	Voters, Replicas []string
	Mean             float64
}

// layout scores the group under a leader. Unlike [Score], it fails on any unknown round trip that
// could have changed the result.
func (g Group) layout(leader string, w Workload, rtt RTT) (_ Layout, unknown error) {
	score, err := Score(leader, g, w, rtt.noting(&unknown))
	l := Layout{
		Leader:   leader,
		Voters:   slices.Sorted(slices.Values(g.Voters)),
		Replicas: slices.Sorted(slices.Values(g.Replicas)),
		Mean:     score / w.Total(),
	}
	return l, cmp.Or(unknown, err)
}

func distinct(places []string) []string { return slices.Compact(slices.Sorted(slices.Values(places))) }

func byMean(a, b Layout) int {
	return cmp.Or(cmp.Compare(a.Mean, b.Mean), cmp.Compare(a.Leader, b.Leader))
}

// Leaders is tier 1. It returns the group under each of its voters, best first.
func Leaders(g Group, w Workload, rtt RTT) (layouts []Layout, err error) {
	for _, leader := range distinct(g.Voters) {
		l, err := g.layout(leader, w, rtt)
		if err != nil {
			return nil, err
		}
		layouts = append(layouts, l)
	}
	slices.SortFunc(layouts, byMean)
	return layouts, nil
}
