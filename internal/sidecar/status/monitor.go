// Package status tells an operator what a sidecar is doing and why: as metrics, as JSON and as a page.
package status

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/optimizer"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/proxy/cql"
	"github.com/manx-proxy/manx/quorum"
)

const (
	sampleEvery = 2 * time.Second
	// kept makes five minutes, and recent the ten seconds that count as now.
	kept, recent = 150, 5
)

// Snapshot is a sidecar's state at one moment.
type Snapshot struct {
	proxy.Stats
	Cluster string
	// CQL and Sync are nil without a CQL port and an optimizer.
	CQL  *cql.Stats
	Sync *optimizer.SyncState
	// Leaders are by database. For a store without one, it is the recommended site.
	Leaders map[string]string
	// Quorums is nil unless the key-value table has had adaptive ones, or they cannot be read.
	Quorums *quorum.Status
	// SlowTables, if set, finds the tables whose settings make quorum reads wait. Only the page needs them.
	SlowTables func() []cassandra.SlowTable
}

// Monitor watches a sidecar. It is safe for concurrent use.
type Monitor struct {
	// Ready returns why requests cannot be served, or nil.
	Ready    func() error
	Snapshot func() Snapshot

	mu       sync.Mutex
	last     proxy.Stats
	lastAt   time.Time
	whole    []Moment
	replicas map[string][]interval
}

// Moment is the whole sidecar over one interval.
type Moment struct {
	Requests float64 `json:"requests_per_s"`
	Faults   float64 `json:"faults_per_s"`
	Hedges   float64 `json:"hedges_per_s"`
	Backlog  int     `json:"backlog"`
}

// interval is a replica over one. It is small, since hundreds are kept for each of hundreds of replicas.
type interval struct {
	attempts, allAttempts, served, faults, servedMs, scoreMs float32
}

// Run keeps the history until the context ends.
func (m *Monitor) Run(ctx context.Context) {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for {
		m.sample(m.Snapshot().Stats, time.Now())
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (m *Monitor) sample(stats proxy.Stats, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	last := m.last
	seconds := now.Sub(m.lastAt).Seconds()
	isFirst := m.lastAt.IsZero()
	m.last = stats
	m.lastAt = now
	if isFirst {
		return
	}
	requests, faults := count(&stats.Totals)
	requestsBefore, faultsBefore := count(&last.Totals)
	m.whole = keep(m.whole, Moment{
		(requests - requestsBefore) / seconds, (faults - faultsBefore) / seconds, float64(stats.Hedges-last.Hedges) / seconds, stats.Backlog,
	})

	before := map[string]proxy.ReplicaTotals{}
	all := float32(0)
	for _, r := range last.Replicas {
		before[r.Address] = r.ReplicaTotals
	}
	for _, r := range stats.Replicas {
		if r.Attempts < before[r.Address].Attempts { // it has left and come back
			delete(before, r.Address)
		}
		all += float32(r.Attempts - before[r.Address].Attempts)
	}
	replicas := make(map[string][]interval, len(stats.Replicas))
	for _, r := range stats.Replicas {
		b := before[r.Address]
		replicas[r.Address] = keep(m.replicas[r.Address], interval{
			float32(r.Attempts - b.Attempts), all, float32(r.Served - b.Served), float32(r.Faults - b.Faults),
			float32(1e3 * (r.ServedSeconds - b.ServedSeconds)), float32(milliseconds(r.Score)),
		})
	}
	m.replicas = replicas
}

func keep[T any](history []T, newest T) []T {
	return append(slices.Delete(history, 0, max(0, len(history)+1-kept)), newest)
}

func count(t *proxy.Totals) (requests, faults float64) {
	for _, byEnding := range t.Requests {
		for ending, n := range byEnding {
			requests += float64(n)
			if proxy.Ending(ending).IsFault() {
				faults += float64(n)
			}
		}
	}
	return requests, faults
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }
