// Package demo shows what manx does, on real servers that it starts and stops.
package demo

import (
	"context"
	"fmt"
	"io"
	"sync"
	"text/tabwriter"
	"time"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
)

const (
	readsPerSecond = 500
	pause          = 200 * time.Millisecond
)

// Cassandra sends the same reads directly and through a sidecar, while one node after another
// freezes, and prints both latency distributions. Each side runs for the given time.
func Cassandra(ctx context.Context, options cluster.Options, duration time.Duration, out io.Writer) error {
	s, err := newStage(ctx, options)
	if err != nil {
		return err
	}
	defer s.close()

	fmt.Fprintf(options.Progress, "Reading directly for %v\n", duration)
	without := s.underPauses(ctx, duration, reads(gocql.One, s.direct))

	fmt.Fprintf(options.Progress, "Reading through a new sidecar for %v\n", duration)
	manx, err := s.startSidecar(ctx)
	if err != nil {
		return err
	}
	defer manx.close()
	with := s.underPauses(ctx, duration, reads(gocql.One, manx.session))
	if ctx.Err() != nil {
		return ctx.Err()
	}

	fmt.Fprintf(out, "\n%d reads/s at ONE; each second, the next node is frozen for %v\n\n", readsPerSecond, pause)
	printSideBySide(out, without, with)
	if peak, known := manx.peakMemory(); known {
		fmt.Fprintf(out, "\nThe sidecar's peak resident memory: %.1f MB\n", float64(peak)/1e6)
	}
	if failed, first := with.Failures(); failed > 0 {
		return fmt.Errorf("%d reads through the sidecar failed, the first with: %w", failed, first)
	}
	return nil
}

func (s *stage) underPauses(ctx context.Context, duration time.Duration, op load.Operation) *load.Result {
	faults, stop := context.WithCancel(ctx)
	var pausing sync.WaitGroup
	defer pausing.Wait()
	defer stop()
	pausing.Go(func() { s.cluster.PauseInTurn(faults, pause, time.Second) })
	return load.OpenLoop(ctx, readsPerSecond, duration, op)
}

func printSideBySide(out io.Writer, direct, proxied *load.Result) {
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', tabwriter.AlignRight)
	defer table.Flush()
	fmt.Fprintln(table, "\ttoken-aware gocql\tthrough manx\tratio\t")
	for _, p := range []float64{50, 90, 95, 99, 99.9, 100} {
		a, b := direct.Percentile(p).Seconds()*1e3, proxied.Percentile(p).Seconds()*1e3
		fmt.Fprintf(table, "p%v\t%.1f ms\t%.1f ms\t%.2f\t\n", p, a, b, b/a)
	}
	failedDirect, _ := direct.Failures()
	failedProxied, _ := proxied.Failures()
	fmt.Fprintf(table, "reads\t%d\t%d\t\t\nfailed\t%d\t%d\t\t\n", direct.Count(), proxied.Count(), failedDirect, failedProxied)
}
