package demo

import (
	"context"
	"encoding/binary"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/gocql/gocql"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/internal/cqltest"
	"github.com/manx-proxy/manx/internal/frame"
)

// These benchmarks run on real Cassandra, for a fixed time. Run them with -benchtime 1x.

const measured = 20 * time.Second

// withAndWithoutPlugin runs a benchmark on a cluster of each kind.
func withAndWithoutPlugin(b *testing.B, options cluster.Options, run func(*testing.B, *stage)) {
	for i, name := range []string{"plugin", "stock"} {
		b.Run(name, func(b *testing.B) {
			options.StockNodes, options.Progress = i*cluster.Size, io.Discard
			s, err := newStage(b.Context(), options)
			if err != nil {
				b.Fatal(err)
			}
			defer s.close()
			run(b, s)
		})
	}
}

// client is a way to read. Without sidecars it is direct.
type client struct {
	name     string
	sidecars int
	flags    []string
}

func (c client) open(b *testing.B, s *stage) (sessions []*gocql.Session, first *sidecar) {
	if c.sidecars == 0 {
		return []*gocql.Session{s.direct}, nil
	}
	for range c.sidecars {
		manx, err := s.startSidecar(context.Background(), c.flags...)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(manx.close)
		if sessions = append(sessions, manx.session); first == nil {
			first = manx
		}
	}
	return sessions, first
}

// coordinatedReads is Cassandra's own count of the reads that have reached it.
func coordinatedReads(b *testing.B, s *stage) (total int) {
	for _, node := range s.cluster.Nodes {
		c := cqltest.Connect(b, node.Address())
		query := "SELECT count FROM system_views.coordinator_read_latency WHERE keyspace_name = '" + keyspace + "'"
		for _, row := range cqltest.Rows(b, c.Must(frame.Query(c.Version, query))) {
			total += int(binary.BigEndian.Uint64(row[0]))
		}
	}
	return total
}

func reportLatency(b *testing.B, result *load.Result, percentile float64, unit string) {
	b.ReportMetric(result.Percentile(percentile).Seconds()*1e3, unit)
	b.ReportMetric(0, "ns/op")
}

var (
	direct = client{name: "gocql"}
	one    = client{"manx", 1, nil}
	eight  = client{"manx-x8", 8, nil}
)

func BenchmarkPauses(b *testing.B) {
	withAndWithoutPlugin(b, cluster.Options{}, func(b *testing.B, s *stage) {
		for _, run := range []struct {
			name    string
			level   gocql.Consistency
			pauses  bool
			clients []client
		}{
			{"healthy", gocql.One, false, []client{direct, one}},
			{"ONE", gocql.One, true, []client{direct, one, eight}},
			{"LOCAL_QUORUM", gocql.LocalQuorum, true, []client{direct, one, eight}},
			{"without", gocql.One, true, []client{
				{"ranking", 1, []string{"--policy=random"}},
				{"rate-control", 1, []string{"--no-rate-control"}},
				{"hedging", 1, []string{"--no-hedging"}},
			}},
		} {
			for _, c := range run.clients {
				b.Run(run.name+"/"+c.name, func(b *testing.B) {
					before := coordinatedReads(b, s)
					sessions, _ := c.open(b, s)
					var result *load.Result
					if op := reads(run.level, sessions...); run.pauses {
						result = s.underPauses(b.Context(), measured, op)
					} else {
						result = load.OpenLoop(b.Context(), readsPerSecond, measured, op)
					}
					failed, _ := result.Failures()
					reportLatency(b, result, 50, "p50-ms")
					reportLatency(b, result, 99, "p99-ms")
					reportLatency(b, result, 99.9, "p99.9-ms")
					b.ReportMetric(float64(failed), "failed")
					b.ReportMetric(100*float64(coordinatedReads(b, s)-before-result.Count())/float64(result.Count()), "extra-%")
				})
			}
		}
	})
}

// BenchmarkOverload offers half the peak rate, then twice the peak rate, then half again.
func BenchmarkOverload(b *testing.B) {
	const calm, storm, recovery = 4 * time.Second, 10 * time.Second, 2 * time.Second
	capped := cluster.Options{Threads: 4, ReadDelay: 10 * time.Millisecond}
	withAndWithoutPlugin(b, capped, func(b *testing.B, s *stage) {
		for _, c := range []client{one, eight, {"no-rate-control", 1, []string{"--no-rate-control"}}, direct} {
			b.Run(c.name, func(b *testing.B) {
				ctx := b.Context()
				peak := load.ClosedLoop(ctx, 128, calm, reads(gocql.One, s.direct)).Count() / int(calm.Seconds())
				sessions, manx := c.open(b, s)
				read := reads(gocql.One, sessions...)
				before := load.OpenLoop(ctx, peak/2, calm, read)

				var completed atomic.Int64
				var during *load.Result
				var unfinished sync.WaitGroup
				unfinished.Go(func() {
					during = load.OpenLoop(ctx, 2*peak, storm, func(ctx context.Context, i int) error {
						err := read(ctx, i)
						if err == nil {
							completed.Inc()
						}
						return err
					})
				})
				<-time.After(storm)
				b.ReportMetric(100*float64(completed.Load())/storm.Seconds()/float64(peak), "%-of-peak")
				unfinished.Go(func() { load.OpenLoop(ctx, peak/2, recovery, read) })
				<-time.After(recovery)
				after := load.OpenLoop(ctx, peak/2, calm, read)
				unfinished.Wait()

				b.ReportMetric(float64(peak), "peak/s")
				reportLatency(b, before, 99, "before-p99-ms")
				reportLatency(b, during, 99, "during-p99-ms")
				reportLatency(b, after, 99, "after-p99-ms")
				if manx != nil {
					resident, _ := manx.peakMemory()
					b.ReportMetric(float64(resident)/1e6, "MB")
				}
			})
		}
	})
}
