package harness

import (
	"context"
	"fmt"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/gocql/gocql"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
)

// These benchmarks have loads that a plan cannot describe. They run on real Cassandra for a fixed
// time, so run them with -benchtime 1x.

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func startStage(tb testing.TB, options cluster.Options, flags ...string) *stage {
	plan, err := NewPlan(flags...)
	must(tb, err)
	options.Progress = io.Discard
	options.DataCenters = plan.Layout.DataCenters
	s, err := newStage(tb.Context(), plan, options)
	must(tb, err)
	tb.Cleanup(s.close)
	return s
}

type contender struct {
	target  string
	clients int
}

func (c contender) String() string { return fmt.Sprintf("%s x%d", c.target, c.clients) }

func (c contender) open(tb testing.TB, s *stage) *fleet {
	t, err := parseTarget(c.target)
	must(tb, err)
	f, err := s.openFleet(tb.Context(), t, c.clients)
	must(tb, err)
	tb.Cleanup(f.close)
	return f
}

// BenchmarkOverload offers half the peak rate, then twice the peak rate, then half again.
func BenchmarkOverload(b *testing.B) {
	for i, name := range []string{"plugin", "stock"} {
		b.Run(name, func(b *testing.B) {
			options := cluster.Options{Threads: 4, ReadDelay: 10 * time.Millisecond, StockNodes: i * cluster.Size}
			s := startStage(b, options, "--keys=1000")
			reads := workload{dataset: s.rows, level: level{read: gocql.One}}
			direct := contender{"gocql", 1}.open(b, s)
			peak := peakOf(b.Context(), reads.on(direct.clients...))
			for _, c := range []contender{{"manx", 1}, {"manx", 8}, {"manx --no-rate-control", 1}, {"gocql", 1}} {
				b.Run(c.String(), func(b *testing.B) { overload(b, c.open(b, s), reads, peak) })
			}
		})
	}
}

// These are the lengths of the phases of an overload.
const (
	calm     = 4 * time.Second
	storm    = 10 * time.Second
	recovery = 2 * time.Second
)

// flood offers a rate for the length of a storm, and returns the rate that was completed within it.
func flood(ctx context.Context, unfinished *sync.WaitGroup, rate int, op load.Operation) float64 {
	var completed atomic.Int64
	unfinished.Go(func() {
		load.OpenLoop(ctx, rate, storm, func(ctx context.Context, i int) error {
			err := op(ctx, i)
			if err == nil {
				completed.Inc()
			}
			return err
		})
	})
	time.Sleep(storm)
	return float64(completed.Load()) / storm.Seconds()
}

// peakOf floods the cluster, since a closed loop alone finds a peak that is a fifth too low.
func peakOf(ctx context.Context, op load.Operation) int {
	var unfinished sync.WaitGroup
	defer unfinished.Wait()
	least := load.ClosedLoop(ctx, 128, calm, op).PerSecond()
	return int(max(least, flood(ctx, &unfinished, int(2*least), op)))
}

func overload(b *testing.B, f *fleet, reads workload, peak int) {
	ctx := b.Context()
	read := reads.on(f.clients...)
	before := load.OpenLoop(ctx, peak/2, calm, read)
	var unfinished sync.WaitGroup
	b.ReportMetric(100*flood(ctx, &unfinished, 2*peak, read)/float64(peak), "%-of-peak")
	unfinished.Go(func() { load.OpenLoop(ctx, peak/2, recovery, read) })
	time.Sleep(recovery)
	after := load.OpenLoop(ctx, peak/2, calm, read)
	unfinished.Wait()

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(peak), "peak/s")
	b.ReportMetric(float64(latency(before, 99)), "before-p99-ms")
	b.ReportMetric(float64(latency(after, 99)), "after-p99-ms")
	b.ReportMetric(float64(f.peakResident())/1e6, "MB")
}

// BenchmarkContendedRow has nine workers update one row conditionally.
func BenchmarkContendedRow(b *testing.B) {
	for _, variant := range []string{"v1", "v2"} {
		b.Run("paxos-"+variant, func(b *testing.B) {
			s := startStage(b, cluster.Options{Paxos: variant}, "--keys=1000")
			random := contender{"gocql", 1}
			three := contender{"manx", 3}
			for round, c := range []contender{random, random, three, random, three} { // the first warms Paxos up
				key, _ := s.rows.row(round)
				b.Run(c.String(), func(b *testing.B) { contend(b, c.open(b, s), key, 9, 8*time.Second) })
			}
		})
	}
}

func contend(b *testing.B, f *fleet, key string, workers int, duration time.Duration) {
	result := load.ClosedLoop(b.Context(), workers, duration, func(ctx context.Context, i int) error {
		client := f.clients[i%len(f.clients)].(*cqlClient)
		return client.putIfExists(ctx, key, fmt.Append(nil, i), level{write: gocql.Quorum})
	})
	failed, _ := result.Failures()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(result.PerSecond(), "updates/s")
	b.ReportMetric(float64(failed), "errors")
}
