package optimizer

import (
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/support/metrics"
)

type totals struct{ reports, refused, changes, moves, failedMoves, plans, rollbacks atomic.Uint64 }

func (s *service) collect(m metrics.Sink) {
	const reports, moves = "Reports from sidecars.", "Attempts to move etcd's leader."
	m.Counter("optimizer_reports_total", reports, float64(s.totals.reports.Load()), "outcome", "accepted")
	m.Counter("optimizer_reports_total", reports, float64(s.totals.refused.Load()), "outcome", "refused")
	m.Counter("optimizer_moves_total", moves, float64(s.totals.moves.Load()), "outcome", "made")
	m.Counter("optimizer_moves_total", moves, float64(s.totals.failedMoves.Load()), "outcome", "failed")
	m.Counter("optimizer_recommendation_changes_total", "Changes of a database's recommended leader.", float64(s.totals.changes.Load()))
	m.Counter("optimizer_quorum_plans_total", "Changes of quorums that were recommended.", float64(s.totals.plans.Load()))
	m.Counter("optimizer_quorum_rollbacks_total", "Those that undid one which had raised the latency.", float64(s.totals.rollbacks.Load()))
	all := s.explain()
	m.Gauge("optimizer_databases", "Databases that sidecars report.", float64(len(all)))
	for _, r := range all {
		for _, c := range r.Candidates {
			labels := []string{"database", r.Database, "site", c.Name}
			m.Gauge("optimizer_predicted_latency_seconds", "Mean latency if the site led.", c.MeanMs/1e3, labels...)
			m.Gauge("optimizer_recommended", "1 for the recommended site.", metrics.Truth(c.Name == r.Leader), labels...)
		}
	}
}
