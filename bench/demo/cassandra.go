// Package demo shows what manx does, on real servers that it starts and stops.
package demo

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/harness"
)

// Cassandra sends the same reads directly and through a new sidecar, while one node after another
// freezes, and prints both latency distributions. Each side runs for the given time.
func Cassandra(ctx context.Context, flags cluster.Flags, duration time.Duration, out, progress io.Writer) error {
	plan, err := harness.NewPlan("-t", "gocql", "-t", "manx", "--workload=read-only", "--fault=pauses", "--rounds=1", "--warm-up=0s")
	if err != nil {
		return err
	}
	plan.Cassandra, plan.Duration = flags, duration
	report, err := harness.Run(ctx, plan, progress)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "\nEach second, the next node is frozen for 200 ms. gocql is token-aware, and goes to the nodes directly.")
	if err := report.WriteTable(out); err != nil {
		return err
	}
	if manx := report[0].Outcomes[1]; manx.Errors > 0 {
		return fmt.Errorf("%d reads through the sidecar failed", manx.Errors)
	}
	return nil
}
