package optimizer

import (
	"maps"

	"github.com/manx-proxy/manx/quorum"
)

const maxTables = 128

// table is one with adaptive quorums.
type table struct {
	quorum.Tuner
	quietRounds int
}

func (s *service) syncTable(r *quorum.Report) *quorum.Advice {
	if r == nil {
		return nil
	}
	if s.tables[r.Table] == nil {
		if len(s.tables) >= maxTables {
			return nil
		}
		s.tables[r.Table] = &table{Tuner: quorum.Tuner{Oracle: s.Oracle}}
	}
	t := s.tables[r.Table]
	t.quietRounds = 0
	return new(t.Add(r))
}

func (s *service) tuneTables() {
	maps.DeleteFunc(s.tables, func(name string, t *table) bool {
		if decision := t.Round(s.Interval); decision != nil {
			s.Log.Info("recommending other quorums", "table", name, "reason", decision.Reason)
			s.totals.plans.Inc()
			if decision.IsRollback {
				s.totals.rollbacks.Inc()
			}
		}
		t.quietRounds++
		return t.quietRounds > forgetAfter
	})
}
