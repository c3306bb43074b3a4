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

// Cassandra sends reads directly and through a new sidecar at the same time, while one node after another
// freezes, and prints both latency distributions. It does so at ONE and at LOCAL_QUORUM, each for the given time.
func Cassandra(ctx context.Context, flags cluster.Flags, duration time.Duration, out, progress io.Writer) error {
	plan, err := harness.NewPlan(
		"-t", "gocql", "-t", "manx", "--together",
		"--workload=read-only", "--consistency=ONE,LOCAL_QUORUM", "--fault=pauses", "--rounds=1", "--warm-up=0s",
		"--rate=200", // more quorum reads would saturate two cores
	)
	if err != nil {
		return err
	}
	plan.Duration = duration
	plan.Cassandra = flags
	plan.QuickJIT = !flags.FullJIT
	plan.Cassandra.RankReplicas = flags.RankReplicas || !flags.NoPlugin
	setUp := "the plugin, with -Dmanx.rank_replicas=true"
	if flags.NoPlugin {
		plan.SpeculativeRetry = "MIN(99p,10ms)"
		setUp = "speculative_retry = '" + plan.SpeculativeRetry + "' on the table, as manx doctor advises"
	}
	report, err := harness.Run(ctx, plan, progress)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "\nEach second, the next node is frozen for 200 ms. "+
		"gocql is token-aware, and goes to the nodes directly.")
	fmt.Fprintf(out, "The gain at ONE needs no set-up. At LOCAL_QUORUM it needs %s.\n", setUp)
	if err := report.WriteTable(out); err != nil {
		return err
	}
	for _, c := range report {
		if manx := c.Outcomes[1]; manx.Errors > 0 {
			return fmt.Errorf("%d reads through the sidecar failed", manx.Errors)
		}
	}
	return nil
}
