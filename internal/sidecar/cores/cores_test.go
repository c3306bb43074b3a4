package cores

import "testing"

func TestCoresFollowTheLoad(t *testing.T) {
	g := governor{cores: 1, limit: 6}
	for _, step := range []struct {
		demand        float64
		periods, want int
	}{
		{0.5, 100, 1},
		{1.2, 1, 2},
		{1.2, 100, 2},
		{9, 2, 6},
		{0.1, calmPeriods - 1, 6},
		{2, 1, 6}, // which starts the calm anew
		{0.1, calmPeriods - 1, 6},
		{0.1, 1, 3},
		{0.5, 200, 2},
		{0.3, calmPeriods, 1},
	} {
		for range step.periods {
			g.observe(min(step.demand, float64(g.cores)))
		}
		if g.cores != step.want {
			t.Fatalf("after %+v there are %d cores", step, g.cores)
		}
	}
}
