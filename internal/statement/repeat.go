package statement

import (
	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cql/cqltext"
)

// storesTheSameTwice reports whether a statement is a write whose second copy would change nothing,
// provided that both carry one timestamp.
func storesTheSameTwice(text string, s cqltext.Summary, t *cassandra.Topology) bool {
	rules := t.WriteRules(s.Keyspace, s.Table)
	isCandidate := s.Verb == cqltext.Modify && rules.TakesRepeats && len(text) <= maxParsedText
	return isCandidate && cqltext.StoresTheSameTwice(text, rules.Lists)
}

// mayHedgeWrites reports whether the request could be hedged if its statements allow it.
func (run *Runner) mayHedgeWrites(hasTimestamp bool) bool {
	return run.config.HedgeWrites && hasTimestamp && run.config.Cluster.KnowsSchema()
}

// allowRepeats lets the dispatcher hedge and retry a write that has been found harmless in the given topology.
func (r *request) allowRepeats(t *cassandra.Topology) {
	r.Repeatable = true
	r.Hedgeable = !r.Pinned
	r.judgedIn = t.Generation()
}

// isStillRepeatable reports false for a write whose table may have changed since it was found harmless.
func (r *request) isStillRepeatable() bool {
	cluster := r.runner.config.Cluster
	return r.isRead() || (cluster.KnowsSchema() && cluster.Topology().Generation() == r.judgedIn)
}
