package demo

import (
	"context"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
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

// BenchmarkContendedRow has nine workers update one row conditionally, on real Cassandra.
func BenchmarkContendedRow(b *testing.B) {
	const duration = 8 * time.Second
	for _, variant := range []string{"v1", "v2"} {
		b.Run("paxos-"+variant, func(b *testing.B) {
			s, err := newStage(b.Context(), cluster.Options{Paxos: variant, Progress: io.Discard})
			check(b, err)
			defer s.close()
			three := client{"manx-x3", 3, nil}
			for round, c := range []client{{name: "warm-up"}, direct, three, direct, three} {
				b.Run(c.name, func(b *testing.B) {
					sessions, _ := c.open(b, s)
					result := load.ClosedLoop(b.Context(), 9, duration, func(ctx context.Context, i int) error {
						update := sessions[i%len(sessions)].Query("UPDATE items SET v = ? WHERE k = ? IF EXISTS", fmt.Sprint(i), round)
						_, err := update.WithContext(ctx).Consistency(gocql.Quorum).ScanCAS()
						return err
					})
					failed, _ := result.Failures()
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(float64(result.Count()-failed)/duration.Seconds(), "updates/s")
					b.ReportMetric(float64(failed), "errors")
				})
			}
		})
	}
}
