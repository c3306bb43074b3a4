package formats

import (
	"testing"

	"github.com/manx-proxy/manx/quorum"
)

func TestReleasedOraclesOpenWhole(t *testing.T) {
	for _, name := range []string{"oracle-trained.json", "oracle-shipped.json"} {
		forEachRelease(t, name, func(t *testing.T, content []byte) {
			oracle, err := quorum.ParseOracle(content)
			if err != nil {
				t.Fatal(err)
			}
			wantAllOf(t, content, oracle)
		})
	}
}

// A leaf of an oracle's tree has a loss for each pair, and tells them apart only by their order.
func TestPairsKeepTheirOrder(t *testing.T) {
	forEachRelease(t, "oracle-pairs.json", func(t *testing.T, content []byte) {
		wantAllOf(t, content, pairsByReplicas())
	})
}

func pairsByReplicas() map[int][]string {
	all := map[int][]string{}
	for n := 1; n <= 7; n++ {
		for _, pair := range quorum.Pairs(n) {
			all[n] = append(all[n], pair.String())
		}
	}
	return all
}

// trainOracle returns one whose tree asks about every feature.
func trainOracle() *quorum.Oracle {
	var samples []quorum.Sample
	for _, writeShare := range []float64{0.1, 0.9} {
		for _, valueBytes := range []float64{100, 10_000} {
			for _, inFlight := range []float64{1, 2, 3, 50, 60, 70} {
				workload := quorum.Workload{WriteShare: writeShare, ValueBytes: valueBytes, InFlight: inFlight}
				samples = append(samples, quorum.Sample{Workload: workload, PerSecond: throughputs(workload)})
			}
		}
	}
	oracle := quorum.Train(replicas, samples)
	oracle.Command = "manx-lab train"
	oracle.Cluster = "made-up measurements"
	return oracle
}

func throughputs(w quorum.Workload) []float64 {
	switch {
	case w.WriteShare > 0.5:
		return []float64{900, 500, 300}
	case w.ValueBytes > 1000 && w.InFlight > 10:
		return []float64{300, 900, 500}
	default:
		return []float64{300, 500, 900}
	}
}
