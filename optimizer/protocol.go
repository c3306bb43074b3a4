// Package optimizer recommends where each database's leader should be. It holds the service, and the
// client by which a sidecar reports to it. docs/leaders.md describes their exchange.
package optimizer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/manx-proxy/manx/optimizer/api"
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
	Databases []api.Database `json:"databases"`
	Quorums   *quorum.Report `json:"quorums,omitempty"`
}

// answer is what the sidecar gets back.
type answer struct {
	IntervalMs int64                 `json:"interval_ms"`
	Advice     map[string]api.Advice `json:"advice"`
	Quorums    *quorum.Advice        `json:"quorums,omitempty"`
}

func isName(s string) bool { return s != "" && len(s) <= maxName }

func (r *report) validate() error {
	if !isName(r.Location) || len(r.Databases) > maxDatabases {
		const rule = "a report needs a location of up to %d bytes, and has up to %d databases"
		return fmt.Errorf(rule, maxName, maxDatabases)
	}
	for _, db := range r.Databases {
		if err := validateDatabase(&db); err != nil {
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

func validateDatabase(db *api.Database) error {
	switch {
	case !isName(db.Name) || len(db.Leader) > maxName:
		return fmt.Errorf("a name has from 1 to %d bytes", maxName)
	case db.Store != placement.Etcd && db.Store != placement.Cassandra:
		return errors.New("the store must be etcd or cassandra")
	case len(db.Sites) == 0 || len(db.Sites) > maxSites:
		return fmt.Errorf("it must have from 1 to %d sites", maxSites)
	case slices.ContainsFunc(db.Sites, isBadSite):
		const rule = "a site needs a name, from 0 to %d voters, and a round trip from 0 to %d ms"
		return fmt.Errorf(rule, maxVoters, maxRTT)
	}
	if slices.ContainsFunc(db.Sites, func(s api.Site) bool { return isBadLatency(s.Conditionals) }) {
		return fmt.Errorf("a site's conditionals are not from 0 to %g", maxCount)
	}
	for operation, count := range db.Counts {
		if !operation.IsKnown() || !isUpTo(count, maxCount) {
			return fmt.Errorf("%.32q is no operation, or its count is not from 0 to %g", operation, maxCount)
		}
	}
	for operation, latency := range db.Latencies {
		if !operation.IsKnown() || isBadLatency(latency) {
			return fmt.Errorf("%.32q is no operation, or its latencies are not from 0 to %g", operation, maxCount)
		}
	}
	return nil
}

func isBadSite(s api.Site) bool {
	return !isName(s.Name) || !isUpTo(float64(s.Voters), maxVoters) || !isUpTo(s.RTT, maxRTT)
}

func isBadLatency(l api.Latency) bool {
	return !isUpTo(l.Count, maxCount) || !isUpTo(l.TotalMs, maxCount)
}

func isUpTo(number, limit float64) bool { return 0 <= number && number <= limit }
