package sim

import (
	"reflect"
	"testing"

	"github.com/manx-proxy/manx/proxy"
)

func mustRun(t *testing.T, scenario, policy string, reads int) Result {
	t.Helper()
	result, err := Run(scenario, policy, reads, 1)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestSeedDecidesEverything(t *testing.T) {
	for policy := range policies {
		first := mustRun(t, "paper70", policy, 5000)
		second := mustRun(t, "paper70", policy, 5000)
		other, _ := Run("paper70", policy, 5000, 2)
		if !reflect.DeepEqual(first, second) || reflect.DeepEqual(first, other) {
			t.Errorf("%s: p99 is %v and %v with one seed, and %v with another",
				policy, *first.P99, *second.P99, *other.P99)
		}
	}
}

func TestMixedClusterFavoursNeitherKind(t *testing.T) {
	for _, name := range []string{"steady", "pauses-many"} {
		s, _ := findScenario(name)
		s.servers = 6
		s.pauses = false
		const reads = 200_000
		w := newWorld(s, manx(proxy.Config{}, func(server int) bool { return server%2 == 0 }), reads, 1)
		w.run()
		share := float64(w.nodes[0].served+w.nodes[2].served+w.nodes[4].served) / reads
		if share < 0.48 || share > 0.52 {
			t.Errorf("%s: the half with feedback served %.3f of the reads", name, share)
		}
	}
}

func TestRateControlShedsOnlyWhatCannotBeServed(t *testing.T) {
	const reads = 130_000 // 12 s, in half of which 19% of the demand is beyond the capacity
	limited := mustRun(t, "brownout", "manx", reads)
	unlimited := mustRun(t, "brownout", "no-rate-control", reads)
	if share := float64(limited.Refused) / reads; share == 0 || share > 0.1 || unlimited.Refused > 0 {
		t.Errorf("%.3f of the reads were refused, and %d without rate control", share, unlimited.Refused)
	}
}
