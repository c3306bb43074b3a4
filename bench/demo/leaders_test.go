package demo

import (
	"testing"
	"time"
)

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// BenchmarkFollowingLoad moves the load round the regions on real etcd, first with each fixed
// leader and then with the optimizer moving it.
func BenchmarkFollowingLoad(b *testing.B) {
	ctx, best := b.Context(), make([]float64, len(regionNames))
	fixed, err := startRegions(ctx)
	check(b, err)
	for _, leader := range fixed.cluster.Members {
		check(b, fixed.cluster.MoveLeader(ctx, leader))
		fixed.strongLoad(ctx, 0, time.Second)
		for busy := range regionNames {
			if mean := milliseconds(fixed.strongLoad(ctx, busy, 3*time.Second).Mean()); best[busy] == 0 || mean < best[busy] {
				best[busy] = mean
			}
		}
	}
	fixed.close()

	moving, err := startRegions(ctx, "--move-leaders")
	check(b, err)
	defer moving.close()
	for _, busy := range []int{1, 2, 0} {
		b.Run(regionNames[busy], func(b *testing.B) {
			_, err := moving.loadUntilLeaderFollows(ctx, busy)
			check(b, err)
			moving.strongLoad(ctx, busy, time.Second)
			measured := milliseconds(moving.strongLoad(ctx, busy, 5*time.Second).Mean())
			predicted, err := moving.predicted()
			check(b, err)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(measured, "mean-ms")
			b.ReportMetric(best[busy], "best-fixed-ms")
			b.ReportMetric(predicted, "predicted-ms")
		})
	}
}
