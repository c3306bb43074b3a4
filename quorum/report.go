package quorum

import (
	"errors"
	"slices"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
)

const (
	sidecarCounters = 512
	reportedKeys    = 2 * maxHotKeys
)

// Report is what a sidecar tells the optimizer of a table each interval.
type Report struct {
	Table    string `json:"table"`
	Replicas int    `json:"replicas"`
	MinWrite int    `json:"min_write"`
	// Plan is in effect, under this Version.
	Version uint64 `json:"version"`
	Plan    Plan   `json:"plan"`
	// Steady says that it was so, with no change under way, since the last report.
	Steady bool `json:"steady"`
	// Degraded says that a replica does not answer.
	Degraded bool `json:"degraded,omitempty"`
	Usage
	// Seconds is the sum of the operations' latencies.
	Seconds float64    `json:"seconds"`
	Hottest []KeyUsage `json:"hottest"`
}

// Validate returns an error for a report that no sidecar would send.
func (r *Report) Validate() error {
	isAbsurd := func(k KeyUsage) bool {
		return min(k.Reads, k.Writes, k.Bytes) < 0 || max(k.Reads, k.Writes, k.Bytes) > 1e18
	}
	isMinWriteValid := 1 <= r.MinWrite && r.MinWrite <= majority(r.Replicas)
	hasAbsurdCount := isAbsurd(KeyUsage{Usage: r.Usage}) || slices.ContainsFunc(r.Hottest, isAbsurd)
	hasAbsurdTime := r.Seconds < 0 || r.Seconds > 1e12
	switch {
	case r.Replicas > maxReplicas || !r.Plan.isSafe(r.Replicas) || !isMinWriteValid:
		return errors.New("its quorums do not fit its number of replicas")
	case len(r.Hottest) > reportedKeys || hasAbsurdCount || hasAbsurdTime:
		return errors.New("it has too many keys, or a negative or absurd count")
	}
	return nil
}

// Advice is the plan that should follow the one of a version.
type Advice struct {
	Version uint64 `json:"version"`
	Plan    Plan   `json:"plan"`
	Reason  string `json:"reason,omitempty"`
}

// meter counts from one report to the next.
type meter struct {
	Usage
	seconds float64
	hottest spaceSaving
	// version was in effect at the start, if it was steady.
	version uint64
	steady  bool
}

func (m *meter) add(id ID, op keyvalue.Request, size int, took time.Duration) {
	u := Usage{Writes: 1, Bytes: float64(size)}
	if op.Verb == keyvalue.Get {
		u.Reads = 1
		u.Writes = 0
	}
	m.Usage.add(u, 1)
	m.hottest.add(KeyUsage{id, u}, sidecarCounters)
	m.seconds += took.Seconds()
}

// Report returns the workload since the last call, or nil if the table's configuration is not known.
func (t *Table) Report() *Report {
	l := t.lease.Load()
	steady := l.phase(t.runtime.Now()) == PhaseSteady
	t.mu.Lock()
	m := t.meter
	t.meter = meter{version: l.Version, steady: steady}
	t.mu.Unlock()
	if l.N == 0 || l.N > maxReplicas {
		return nil
	}
	return &Report{
		Table:    t.Name,
		Replicas: l.N,
		MinWrite: t.minWrite(l.N),
		Version:  l.Version,
		Plan:     l.plan(),
		Steady:   steady && m.steady && m.version == l.Version,
		Degraded: t.missed.Load() != nil,
		Usage:    m.Usage,
		Seconds:  m.seconds,
		Hottest:  m.hottest.top(reportedKeys),
	}
}
