//go:build !race

// These take minutes under the race detector, which has nothing to find in one goroutine.

package sim

import "testing"

// The simulator is deterministic, so these are checks of the algorithms and not timed tests.
func TestManxAgainstLeastOutstanding(t *testing.T) {
	p99, p999 := func(r Result) float64 { return *r.P99 }, func(r Result) float64 { return *r.P999 }
	for _, c := range []struct {
		scenario string
		figure   func(Result) float64
		// yardstick is least-outstanding's figure in an independently written model.
		yardstick, atMost float64
	}{
		{"paper70", p99, 199, 0.65},
		{"paper45", p99, 29, 0.8},
		{"pauses-few", p999, 98, 0.1},
		{"pauses-many", p99, 79, 0.1},
		{"steady", p99, 2.5, 1.1},
		{"bursts", p99, 2.5, 1.1},
	} {
		t.Run(c.scenario, func(t *testing.T) {
			baseline, manx := c.figure(mustRun(t, c.scenario, "least-outstanding", 600_000)), mustRun(t, c.scenario, "manx", 600_000)
			if baseline < 0.65*c.yardstick || baseline > 1.35*c.yardstick {
				t.Errorf("the baseline has %v ms, and should be near %v", baseline, c.yardstick)
			}
			if manx.Refused > 0 || manx.ExtraLoad > 0.05 || c.figure(manx) > c.atMost*baseline {
				t.Errorf("manx has %v ms against %v, with %d refused and %.3f extra load", c.figure(manx), baseline, manx.Refused, manx.ExtraLoad)
			}
		})
	}
}
