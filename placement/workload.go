// Package placement predicts the latency of a replicated store from where its replicas and clients
// are, and finds the best places. Leaders, voters and replicas follow Sharov, Shraer, Merchant and
// Stokely, "Take me to your leader!" (VLDB 2015). Quorums follow Shankaranarayanan, Sivakumar, Rao and
// Tawarmalani, "Balancing latency and availability in geo-distributed cloud data stores" (2013).
//
// It is made of pure functions. Times are in milliseconds.
package placement

import (
	"maps"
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

var operations = []Operation{WeakRead, BoundedRead, StrongRead, Write, MultiWrite}

// IsKnown reports whether the operation is one of the above.
func (o Operation) IsKnown() bool { return slices.Contains(operations, o) }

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

// Workload counts the operations of each client location.
type Workload map[string]map[Operation]float64

// Total returns the number of operations.
func (w Workload) Total() (n float64) {
	for _, c := range w.places() {
		for _, operation := range operations {
			n += w[c][operation]
		}
	}
	return n
}

// places are sorted, so that a sum over them always rounds the same way.
func (w Workload) places() []string { return slices.Sorted(maps.Keys(w)) }
