// Package optimizer recommends where each database's leader should be. It holds the service, and the
// client by which a sidecar reports to it. docs/leaders.md describes their exchange.
package optimizer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/manx-proxy/manx/placement"
	"github.com/manx-proxy/manx/quorum"
)

// What one report may hold.
const (
	maxReportBytes = 4 << 20
	maxDatabases   = 2000
	maxSites       = 64
	maxVoters      = 64
	maxName        = 256
	maxCount       = 1e12
	maxRTT         = 60_000
)

// report is what a sidecar sends each interval.
type report struct {
	Location  string         `json:"location"`
	Databases []Database     `json:"databases"`
	Quorums   *quorum.Report `json:"quorums,omitempty"`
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
}

// Site is a place that has replicas: an etcd member, a data center or a rack.
type Site struct {
	Name   string `json:"name"`
	Voters int    `json:"voters"`
	// RTT is the sidecar's round trip to it in milliseconds, or zero if it cannot be reached.
	RTT float64 `json:"rtt_ms,omitempty"`
}

// answer is what the sidecar gets back.
type answer struct {
	IntervalMs int64             `json:"interval_ms"`
	Advice     map[string]Advice `json:"advice"`
	Quorums    *quorum.Advice    `json:"quorums,omitempty"`
}

// Advice is the recommendation for one database.
type Advice struct {
	Leader string `json:"leader"`
	Reason string `json:"reason,omitempty"`
	// MoveInMs, if positive, announces that leadership will be moved there after so long.
	MoveInMs int64 `json:"move_in_ms,omitempty"`
}

func isName(s string) bool { return s != "" && len(s) <= maxName }

func (r *report) validate() error {
	if !isName(r.Location) || len(r.Databases) > maxDatabases {
		return fmt.Errorf("a report needs a location of up to %d bytes, and has up to %d databases", maxName, maxDatabases)
	}
	for _, db := range r.Databases {
		if err := db.validate(); err != nil {
			return fmt.Errorf("database %.64q: %w", db.Name, err)
		}
	}
	if r.Quorums == nil {
		return nil
	}
	if !isName(r.Quorums.Table) {
		return fmt.Errorf("a table's name has from 1 to %d bytes", maxName)
	}
	if err := r.Quorums.Validate(); err != nil {
		return fmt.Errorf("table %.64q: %w", r.Quorums.Table, err)
	}
	return nil
}

func (db *Database) validate() error {
	switch {
	case !isName(db.Name) || len(db.Leader) > maxName:
		return fmt.Errorf("a name has from 1 to %d bytes", maxName)
	case db.Store != placement.Etcd && db.Store != placement.Cassandra:
		return errors.New("the store must be etcd or cassandra")
	case len(db.Sites) == 0 || len(db.Sites) > maxSites:
		return fmt.Errorf("it must have from 1 to %d sites", maxSites)
	case slices.ContainsFunc(db.Sites, func(s Site) bool {
		return !isName(s.Name) || s.Voters < 0 || s.Voters > maxVoters || !(0 <= s.RTT && s.RTT <= maxRTT)
	}):
		return fmt.Errorf("a site needs a name, from 0 to %d voters, and a round trip from 0 to %d ms", maxVoters, maxRTT)
	}
	for operation, count := range db.Counts {
		if !operation.IsKnown() || !(0 <= count && count <= maxCount) {
			return fmt.Errorf("%.32q is no operation, or its count is not from 0 to %g", operation, maxCount)
		}
	}
	return nil
}
