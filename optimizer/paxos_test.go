package optimizer

import (
	"math"
	"testing"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

func TestCostOfConditionalWritesIsLearned(t *testing.T) {
	// One round takes 60 ms in the east and the west, and 100 ms in the far site.
	for name, c := range map[string]struct{ tookMs, rounds, eastMs, farMs float64 }{
		"unmeasured":                {0, 0, 1 + 4*60, 100 + 4*100},
		"two rounds":                {1 + 2*60, 2, 1 + 2*60, 100 + 2*100},
		"four rounds and some work": {1 + 4*60 + 20, 4, 1 + 4*60 + 20, 100 + 4*100 + 20},
	} {
		s := newService()
		for _, location := range sites {
			r := reportOf(location, "east", 0)
			db := &r.Databases[0]
			db.Store = placement.Cassandra
			if location == "east" {
				db.Counts[placement.MultiWrite] = 10
			}
			if location == "east" && c.tookMs > 0 {
				db.Sites[0].Conditionals = api.Latency{Count: 10, TotalMs: 10 * c.tookMs}
			}
			s.sync(r)
		}
		s.round()
		got := s.explain()[0]
		isRight := math.Abs(got.Candidates[0].MeanMs-c.eastMs)+math.Abs(got.Candidates[2].MeanMs-c.farMs) < 1e-6
		if !isRight || got.ConditionalRounds != c.rounds {
			t.Errorf("%s: %v rounds, and %v", name, got.ConditionalRounds, got.Candidates)
		}
		if planned := s.observations()[0].Group().MultiWriteRounds; planned != c.rounds {
			t.Errorf("%s: a plan would count %v rounds", name, planned)
		}
	}
}

func TestNegativeCostOfConditionalWritesIsRefused(t *testing.T) {
	r := reportOf("east", "east", 1)
	r.Databases[0].Sites[0].Conditionals = api.Latency{Count: 1, TotalMs: -1}
	if r.validate() == nil {
		t.Error("it is accepted")
	}
}
