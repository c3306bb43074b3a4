package optimizer

import (
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/support/metrics"
)

type totals struct{ reports, refused, changes, moves, failedMoves, plans, rollbacks atomic.Uint64 }

func (s *service) collect(m metrics.Sink) {
	count := func(name, help string, total *atomic.Uint64, labels ...string) {
		m.Counter(name, help, float64(total.Load()), labels...)
	}
	const reports = "Reports from sidecars."
	const moves = "Attempts to move etcd's leader."
	count("optimizer_reports_total", reports, &s.totals.reports, "outcome", "accepted")
	count("optimizer_reports_total", reports, &s.totals.refused, "outcome", "refused")
	count("optimizer_moves_total", moves, &s.totals.moves, "outcome", "made")
	count("optimizer_moves_total", moves, &s.totals.failedMoves, "outcome", "failed")
	count("optimizer_recommendation_changes_total", "Changes of a database's recommended leader.", &s.totals.changes)
	count("optimizer_quorum_plans_total", "Changes of quorums that were recommended.", &s.totals.plans)
	count("optimizer_quorum_rollbacks_total", "Those that undid one which had raised the latency.",
		&s.totals.rollbacks)
	all := s.explain()
	m.Gauge("optimizer_databases", "Databases that sidecars report.", float64(len(all)))
	for _, r := range all {
		for _, c := range r.Candidates {
			labels := []string{"database", r.Database, "site", c.Name}
			m.Gauge("optimizer_predicted_latency_seconds", "Mean latency if the site led.", c.MeanMs/1e3, labels...)
			isRecommended := metrics.Truth(c.Name == r.Leader)
			m.Gauge("optimizer_recommended", "1 for the recommended site.", isRecommended, labels...)
		}
	}
}
