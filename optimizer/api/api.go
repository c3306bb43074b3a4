// Package api holds what a backend and the optimizer say to each other. It is all that a backend needs of the
// optimizer, and links no server. docs/leaders.md describes the exchange.
package api

import (
	"context"
	"time"

	"github.com/manx-proxy/manx/placement"
)

// Backend is a store as a sidecar's link to the optimizer sees it. One goroutine calls it.
type Backend interface {
	// Report returns the databases in use, with their counts since the last call.
	Report(context.Context) []Database
	// Follow replaces all advice, which is by database name.
	Follow(map[string]Advice)
}

// Database is what a sidecar knows of a keyspace or an etcd cluster.
type Database struct {
	Name  string          `json:"name"`
	Store placement.Store `json:"store"`
	// Leader is the site that leads now, as far as the sidecar knows.
	Leader string `json:"leader,omitempty"`
	Sites  []Site `json:"sites"`
	// Counts are the operations since the last report.
	Counts map[placement.Operation]float64 `json:"counts,omitempty"`
	// Latencies are what the operations since the last report took, by the operation that the client asked for.
	Latencies map[placement.Operation]Latency `json:"latencies,omitempty"`
}

// Latency is how long some operations took.
type Latency struct {
	Count   float64 `json:"count"`
	TotalMs float64 `json:"total_ms"`
}

// Plus returns the latency of both sets of operations together.
func (l Latency) Plus(other Latency) Latency {
	return Latency{Count: l.Count + other.Count, TotalMs: l.TotalMs + other.TotalMs}
}

// Site is a place that has replicas: an etcd member, a data center or a rack.
type Site struct {
	Name   string `json:"name"`
	Voters int    `json:"voters"`
	// RTT is the sidecar's round trip to it in milliseconds, or zero if it cannot be reached.
	RTT float64 `json:"rtt_ms,omitempty"`
	// Conditionals is how long the conditional work took that it has coordinated since the last report.
	Conditionals Latency `json:"conditionals,omitzero"`
}

// Advice is the recommendation for one database.
type Advice struct {
	Leader string `json:"leader"`
	Reason string `json:"reason,omitempty"`
	// MoveInMs, if positive, announces that leadership will be moved there after so long.
	MoveInMs int64 `json:"move_in_ms,omitempty"`
}

// Cluster is a store whose leader the optimizer can move. One goroutine calls it.
type Cluster interface {
	// Inspect looks at every member now.
	Inspect(context.Context) (Health, error)
	// Claim makes the caller the one decider for so long, or keeps it so. It reports false if another is.
	Claim(context.Context, time.Duration) (bool, error)
	// LongestLease returns the longest lifetime of any lease but the decider's own.
	LongestLease(context.Context) (time.Duration, error)
	// Move hands leadership to a member.
	Move(ctx context.Context, member string) error
}

// Health is the state of a cluster's members.
type Health struct {
	Database string
	Leader   string
	// Unhealthy members do not answer, raise an alarm, or disagree on the leader.
	Unhealthy []string
	// CaughtUp are the voting members that have nearly all of the leader's log.
	CaughtUp []string
	PeerRTT  placement.Matrix
}
